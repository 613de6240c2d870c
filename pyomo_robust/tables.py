"""Results that show as a table, in a terminal and in a notebook."""

from html import escape

TABLE_ROWS = 25


class Tabular:
    """A subclass gives the cells, of which the first line is the header, and notes to go below."""

    def _table(self, rows: int | None) -> tuple[list[list[str]], list[str]]:
        raise NotImplementedError

    def summary(self, rows: int | None = TABLE_ROWS) -> str:
        """A table for people.

        Args:
            rows: The most lines to show; None shows all.
        """
        lines, notes = self._table(rows)
        widths = [max(map(len, column)) for column in zip(*lines)]
        text = ["  ".join(map(str.ljust, line, widths)).rstrip() for line in lines]
        return "\n".join(text + notes)

    def _repr_html_(self) -> str:
        lines, notes = self._table(TABLE_ROWS)
        rows = [_row("th", lines[0]), *(_row("td", line) for line in lines[1:])]
        return f"<table>{''.join(rows)}</table>" + "".join(f"<p>{escape(n)}</p>" for n in notes)

    def __repr__(self) -> str:
        return self.summary()


def _row(tag: str, cells: list[str]) -> str:
    return "<tr>" + "".join(f"<{tag}>{escape(cell.strip())}</{tag}>" for cell in cells) + "</tr>"
