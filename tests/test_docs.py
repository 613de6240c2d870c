"""Every Python block in the README and the docs runs, and prints the text that stands below it."""

import re

import pytest
from refresh import BLOCK, PAGES, TOP, run_page

NUMBER = re.compile(r"-?\d+(?:\.\d+)?(?:e[-+]?\d+)?")


def name(page):
    return str(page.relative_to(TOP))


def numbers(text):
    return [float(number) for number in NUMBER.findall(text)]


@pytest.mark.parametrize(
    "page", [p for p in PAGES if "```python" in p.read_text("utf-8")], ids=name
)
def test_code_blocks_run_and_print_what_is_shown(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    blocks = list(run_page(page))
    assert len(blocks) == page.read_text("utf-8").count("```python")
    for shown, printed in ((block["output"], printed) for block, printed in blocks):
        if shown is not None:  # `make outputs` writes it anew
            assert NUMBER.sub(" # ", printed).split() == NUMBER.sub(" # ", shown).split()
            assert numbers(printed) == pytest.approx(numbers(shown), rel=1e-3, abs=2e-6)


@pytest.mark.parametrize("page", [*PAGES, TOP / "CONTRIBUTING.md"], ids=name)
def test_links_lead_somewhere(page):
    prose = BLOCK.sub("", page.read_text("utf-8"))
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []
