"""MkDocs hooks that put the stored lessons on the site, so that nothing comes from the network.

A notebook becomes a Markdown page. Its formulas become MathML, which browsers draw by themselves.
"""

import base64
import json
import re
from html import escape
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page
from pygments.formatters import HtmlFormatter

EXAMPLES = Path(__file__).parents[1] / "examples"
FORMULA = re.compile(r"(\$\$?)(.+?)\1")
FUNCTION = re.compile(r"(\\(?:sin|cos|ln)) ")  # the converter leaves no space after these
REMOTE = re.compile(r'<(script|link|img|iframe)\b[^>]*(src|href)="(https?:)?//[^"]*"')
MARKDOWN_SIGNS = re.compile(r"[*_|\[\]\\]")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add the lessons, their pictures, and the colours of highlighted code."""
    made: dict[str, str | bytes] = {
        "code.css": HtmlFormatter().get_style_defs(".codehilite"),
        "examples/README.md": (EXAMPLES / "README.md").read_text("utf-8"),
    }
    for path in [*EXAMPLES.glob("*.ipynb"), *EXAMPLES.glob("solutions/*.ipynb")]:
        made |= _converted(path)
    for place, content in made.items():
        files.append(File.generated(config, place, content=content))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Links are written for the repository. On the site, examples/ lies inside docs/."""
    markdown = markdown.replace("](../examples/", "](examples/").replace("](../docs/", "](../")
    return markdown.replace(".ipynb)", ".md)")


def on_post_page(output: str, page: Page, **_: Any) -> None:
    """Stop the build if a theme or a page would make the browser fetch from elsewhere."""
    if found := REMOTE.search(output):
        raise PluginError(f"{page.file.src_uri} would load from the network: {found[0]}")


def _converted(path: Path) -> dict[str, str | bytes]:
    """A notebook's page and pictures, by their places on the site."""
    place = path.relative_to(EXAMPLES.parent).with_suffix("")
    made: dict[str, str | bytes] = {}
    parts = []
    for cell in json.loads(path.read_text("utf-8"))["cells"]:
        source = "".join(cell["source"])
        is_code = cell["cell_type"] == "code"
        parts.append(f"```python\n{source}\n```" if is_code else FORMULA.sub(_mathml, source))
        for output in cell.get("outputs", ()):
            data = output.get("data") or {"text/plain": output["text"]}
            if kind := next((kind for kind in data if kind.startswith("image/")), None):
                name = f"{place.name}_{len(made) + 1}.{kind.removeprefix('image/')}"
                made[place.with_name(name).as_posix()] = base64.b64decode("".join(data[kind]))
                parts.append(f"![The picture that the code above draws]({name})")
            else:
                text = escape("".join(data["text/plain"]).rstrip())
                parts.append(f'<pre class="output"><code>{text}</code></pre>')
    return made | {f"{place.as_posix()}.md": "\n\n".join(parts)}


def _mathml(formula: re.Match[str]) -> str:
    latex = FUNCTION.sub(r"\1\\, ", formula[2])
    markup = convert(latex, display="block" if formula[1] == "$$" else "inline")
    markup = MARKDOWN_SIGNS.sub(lambda sign: f"&#{ord(sign[0])};", markup)
    # Markdown takes <math> for a block, and would end the paragraph there.
    return f'<span class="formula">{markup}</span>'
