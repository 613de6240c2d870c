"""Run notebooks and pages, and store what they print and draw: `python examples/refresh.py`.

Name files to refresh only those. In a page, a `text` block right below a `python` block is its
output. The tests run the same files with the functions here.
"""

import argparse
import base64
import io
import os
import re
import sys
import tempfile
from collections.abc import Iterator
from contextlib import redirect_stdout
from pathlib import Path

import matplotlib
import nbformat
from jupyter_client import AsyncKernelManager
from jupyter_client.kernelspec import KernelSpec, KernelSpecManager
from nbclient import NotebookClient
from PIL import Image

TOP = Path(__file__).resolve().parents[1]
LESSONS = sorted((TOP / "examples").glob("*.ipynb"))
SOLUTIONS = sorted((TOP / "examples" / "solutions").glob("*.ipynb"))
PAGES = [TOP / "README.md", TOP / "examples" / "README.md", *sorted((TOP / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```python\n(?P<code>.*?)^```(\n\n```text\n(?P<output>.*?)^```)?", re.M | re.S)
COLOURS = 128  # in a stored picture, which so takes a third of the space


class ThisInterpreter(KernelSpecManager):
    """A kernel that is installed under the name "python3" may belong to another environment."""

    def get_kernel_spec(self, kernel_name: str) -> KernelSpec:
        return KernelSpec(
            argv=[sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"],
            env={"MPLBACKEND": "module://matplotlib_inline.backend_inline"},
            language="python",
        )


def run_notebook(path: Path) -> nbformat.NotebookNode:
    """The notebook with new outputs. A cell that fails raises an error."""
    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as folder:
        NotebookClient(
            notebook,
            AsyncKernelManager(kernel_spec_manager=ThisInterpreter()),
            timeout=600,
            record_timing=False,
            coalesce_streams=True,
            resources={"metadata": {"path": folder}},
        ).execute(cleanup_kc=True)
    return notebook


def run_page(path: Path) -> Iterator[tuple[re.Match[str], str]]:
    """Each Python block of a page, and what it prints. The blocks share their names."""
    matplotlib.use("Agg")
    text, names = path.read_text("utf-8"), {"__name__": "docs"}
    for block in BLOCK.finditer(text):
        lines_before = "\n" * text.count("\n", 0, block.start("code"))  # for the traceback
        with redirect_stdout(io.StringIO()) as printed:
            exec(compile(lines_before + block["code"], str(path), "exec"), names)
        yield block, printed.getvalue()


def shrunk(png: bytes) -> bytes:
    """The same picture with a palette."""
    image, stream = Image.open(io.BytesIO(png)).convert("RGB"), io.BytesIO()
    image.quantize(COLOURS, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(
        stream, "png", optimize=True
    )
    return stream.getvalue()


def refresh_notebook(path: Path) -> None:
    notebook = run_notebook(path)
    notebook.metadata["language_info"] = {"name": "python"}
    for cell in (cell for cell in notebook.cells if cell.cell_type == "code"):
        # Standard error has only progress bars, which depend on the machine's speed.
        cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
        for data in (output.get("data", {}) for output in cell.outputs):
            if "image/png" in data:
                png = shrunk(base64.b64decode(data["image/png"]))
                data["image/png"] = base64.b64encode(png).decode()
    nbformat.write(notebook, path)


def refresh_page(path: Path) -> None:
    """Rewrite the page's outputs, and those of its pictures that its code saves."""
    text = path.read_text("utf-8")
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        for block, printed in reversed(list(run_page(path))):
            if block["output"] is not None:
                text = text[: block.start("output")] + printed + text[block.end("output") :]
        os.chdir(TOP)
        for picture in Path(folder).glob("*.png"):
            if f"]({picture.name})" in text:
                (path.parent / picture.name).write_bytes(shrunk(picture.read_bytes()))
    path.write_text(text, "utf-8")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", type=lambda name: Path(name).resolve())
    pages = [page for page in PAGES if "```\n\n```text" in page.read_text("utf-8")]
    for path in parser.parse_args().files or [*pages, *LESSONS, *SOLUTIONS]:
        print(path.name, flush=True)
        (refresh_notebook if path.suffix == ".ipynb" else refresh_page)(path)


if __name__ == "__main__":
    main()
