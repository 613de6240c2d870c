"""Each lesson runs from top to bottom. Their own cells assert what their text claims."""

import sys
from pathlib import Path

import nbformat
import pytest
from jupyter_client import AsyncKernelManager
from jupyter_client.kernelspec import KernelSpec, KernelSpecManager
from nbclient import NotebookClient

EXAMPLES = Path(__file__).parents[1] / "examples"
LESSONS = sorted(EXAMPLES.glob("*.ipynb"))


class ThisInterpreter(KernelSpecManager):
    """A kernel that is installed under the name "python3" may belong to another environment."""

    def get_kernel_spec(self, kernel_name):
        return KernelSpec(
            argv=[sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"],
            env={"MPLBACKEND": "module://matplotlib_inline.backend_inline"},
            language="python",
        )


def execute(notebook, folder):
    manager = AsyncKernelManager(kernel_spec_manager=ThisInterpreter())
    client = NotebookClient(
        notebook, manager, timeout=600, resources={"metadata": {"path": folder}}
    )
    return client.execute(cleanup_kc=True)


@pytest.mark.parametrize("path", LESSONS, ids=lambda path: path.stem)
def test_a_lesson_runs_and_draws(path, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    assert not any(cell.get("outputs") for cell in notebook.cells), "Clear the outputs."
    cells = execute(notebook, str(tmp_path)).cells
    outputs = [output for cell in cells for output in cell.get("outputs", ())]
    assert any("image/png" in output.get("data", ()) for output in outputs)
    assert not any("WARNING" in output.get("text", "") for output in outputs)


def test_the_index_lists_all_six_lessons():
    index = (EXAMPLES / "README.md").read_text(encoding="utf-8")
    assert len(LESSONS) == 6 and all(f"({path.name})" in index for path in LESSONS)
