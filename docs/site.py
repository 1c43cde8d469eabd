"""MkDocs hooks: the README as the front page, the examples as they ran, the API reference, and equations as MathML.

Nothing is fetched, either to build the site or to read it.
"""

import base64
import html
import re
import tempfile
from pathlib import Path
from typing import Any

import jupytext
import nbclient
from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files

import diffepi as de
from diffepi.data.public import data_folder, public_files

ROOT = Path(__file__).parents[1]
# The rest of these classes serves the package itself.
MEMBERS = {
    "Model": ["set", "free_values", "equations", "diagram", "reproduction"],
    "CompartmentModel": ["flows", "disease_free", "initial_state", "at_dawn"],
    "DelayModel": ["past", "change", "observe"],
    "Loss": ["sample"],
}
WITH_ALL_MEMBERS = ("Panel", "Fit", "Backtest", "Trajectory", "Now", "History")


def on_files(files: Files, config: Any) -> Files:
    front = re.sub(r"\]\(docs/", "](", (ROOT / "README.md").read_text(encoding="utf-8"))
    pages: dict[str, str | bytes] = {"index.md": front}
    for path in sorted((ROOT / "examples").glob("*.py")):
        pages |= example_pages(path)
    for name, content in pages.items():
        files.append(File.generated(config, name, content=content))
    return files


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    markdown = re.sub(r"\]\((?:\.\./)?(examples/\w+)\.py\)", r"](\1.md)", markdown)
    if page.file.src_uri != "api.md":
        return markdown
    linked = re.sub(r"`(\w+)`", lambda m: f"[{m[0]}](#{path_of(m[1])})" if m[1] in documented() else m[0], markdown)
    return "\n\n".join([linked, "## Every name", *map(reference, sorted(documented(), key=str.casefold))])


def on_page_content(content: str, **_: Any) -> str:
    def typeset(found: re.Match[str]) -> str:
        latex = html.unescape(found[2]).replace(r"\begin{aligned}", r"\begin{array}{rl}")
        latex = latex.replace(r"\end{aligned}", r"\end{array}")
        mathml = convert(latex, display="block" if found[1] == "div" else "inline")
        return f'<{found[1]} class="arithmatex">{mathml}</{found[1]}>'

    return re.sub(r'<(div|span) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', typeset, content, flags=re.DOTALL)


def documented() -> list[str]:
    return [name for name in de.__all__ if path_of(name).startswith("diffepi.")]


def path_of(name: str) -> str:
    return f"{getattr(de, name).__module__}.{name}"


def reference(name: str) -> str:
    members = "filters: ['!^_']" if name in WITH_ALL_MEMBERS else f"members: {MEMBERS.get(name, False)}"
    return f"::: {path_of(name)}\n    options:\n      {members}"


def example_pages(path: Path) -> dict[str, str | bytes]:
    """The notebook's page and its pictures. An error in a cell stops the build."""
    notebook = jupytext.read(path)
    has_data = all((data_folder() / source.file).is_file() for source in public_files())
    blocks = []
    if has_data or "diffepi data fetch" not in path.read_text(encoding="utf-8"):
        with tempfile.TemporaryDirectory() as folder:
            nbclient.execute(notebook, cwd=folder, timeout=1200)
    else:
        blocks.append("!!! note\n    This site was built without the public data, so this example has no results.")
    pages: dict[str, str | bytes] = {}
    for cell in notebook.cells:
        blocks.append(cell.source if cell.cell_type == "markdown" else f"```python\n{cell.source}\n```")
        for output in cell.get("outputs", ()):
            data = output.get("data", {"text/plain": output.get("text", "")})
            if "image/png" in data:
                picture = f"{path.stem}-{len(pages) + 1}.png"
                pages[f"examples/{picture}"] = base64.b64decode(data["image/png"])
                blocks.append(f"![The figure that this cell draws]({picture})")
            elif "text/markdown" in data:
                blocks.append(data["text/markdown"])
            elif shown := data.get("text/html") or html.escape(data["text/plain"]):
                blocks.append(f'<div class="output">{shown if "text/html" in data else f"<pre>{shown}</pre>"}</div>')
    return pages | {f"examples/{path.stem}.md": "\n\n".join(blocks)}
