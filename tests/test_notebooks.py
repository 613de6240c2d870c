"""Each lesson and solution runs from top to bottom. Their cells assert what their text claims."""

import re

import nbformat
import pytest
from refresh import LESSONS, SOLUTIONS, TOP, run_notebook

MOST_BYTES = 250_000
each_notebook = pytest.mark.parametrize(
    "path", LESSONS + SOLUTIONS, ids=lambda path: f"{path.parent.name}/{path.stem}"
)


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", ())]


def kinds(notebook):
    """For each cell, the types of what it shows. Progress bars go to stderr, and are not stored."""
    return [
        {
            kind
            for output in cell.get("outputs", ())
            for kind in output.get("data") or [output.name]
            if kind != "stderr"
        }
        for cell in notebook.cells
    ]


@each_notebook
def test_it_runs_and_shows_what_is_stored(path):
    fresh = run_notebook(path)
    assert not any(re.search("WARNING|Warning", out.get("text", "")) for out in outputs(fresh))
    assert kinds(fresh) == kinds(nbformat.read(path, as_version=4)), "Run `make outputs`."


@each_notebook
def test_it_is_small_and_stands_alone(path):
    notebook = nbformat.read(path, as_version=4)
    assert path.stat().st_size < MOST_BYTES
    shown = [out.get("text", "") for out in outputs(notebook)]
    for data in (out.get("data", {}) for out in outputs(notebook)):
        shown += [text for kind, text in data.items() if not kind.startswith("image/")]
    addresses_and_paths = r"https?:|<script|<link|(?<![\w<])/\w+/\w"
    assert re.findall(addresses_and_paths, "\n".join(shown)) == []
    prose = "\n".join(cell.source for cell in notebook.cells if cell.cell_type == "markdown")
    targets = re.findall(r"\]\(([^)#]+)", prose)
    assert [target for target in targets if not (path.parent / target).exists()] == []


@pytest.mark.parametrize("path", LESSONS, ids=lambda path: path.stem)
def test_a_lesson_is_listed_and_has_a_picture_and_exercises(path):
    notebook = nbformat.read(path, as_version=4)
    assert f"({path.name})" in (TOP / "examples" / "README.md").read_text("utf-8")
    assert any("image/png" in shown for shown in kinds(notebook))
    exercises = notebook.cells[-1].source.partition("## Exercises")[2]
    assert len(re.findall(r"^\d\. ", exercises, re.M)) in (2, 3)
    assert f"(solutions/{path.name})" in exercises
