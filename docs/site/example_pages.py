"""A page for each example, for the notebook, and for any other file that the manual links to."""

import ast
import base64
import json
import os
import re
from pathlib import Path

from navigation import toctree

LANGUAGES = {".py": "python", ".c": "c", ".m": "matlab", ".toml": "toml", ".json": "json"}


def write_examples(root: Path, source: Path) -> None:
    """The page of `examples/x.py` is `examples/x.py.md`, where a link to that file finds it."""
    examples = sorted(path for path in (root / "examples").iterdir() if path.suffix in LANGUAGES)
    notebooks = sorted(root.glob("examples/*.ipynb"))
    for path in {*examples, *_linked_files(root, source)}:
        _write_listing(path, root, source, is_listed=path in examples)
    for path in notebooks:
        _write_notebook(path, source / "examples")
    rows = [f"[{path.name}]({path.name})\n: {_summary(path)}\n" for path in notebooks + examples]
    lines = [
        "# Examples",
        "",
        "These files are in the folder `examples/` of the source. Each page has a link to download",
        "its file. Save it in a folder of that name to run the manual's commands as they stand.",
        "",
        *rows,
        toctree([path.name for path in notebooks + examples]),
    ]
    (source / "examples" / "index.md").write_text("\n".join(lines), "utf-8")


def _linked_files(root: Path, source: Path) -> set[Path]:
    found = set()
    for page in source.rglob("*.md"):
        folder = root / page.parent.relative_to(source)
        for target in re.findall(r"\]\(([^)#]+)\)", page.read_text("utf-8")):
            path = Path(os.path.normpath(folder / target))
            if path.suffix in LANGUAGES and path.is_file():
                found.add(path)
    return found


def _write_listing(path: Path, root: Path, source: Path, is_listed: bool) -> None:
    page = source / f"{path.relative_to(root)}.md"
    page.parent.mkdir(parents=True, exist_ok=True)
    code = path.read_text("utf-8")
    text = f"# {path.name}\n\n{_download(path, page)}\n\n````{LANGUAGES[path.suffix]}\n{code}````\n"
    settings = "no-search: true\n"  # A search should find the pages that explain.
    if not is_listed:
        settings += "orphan: true\n"
    page.write_text(f"---\n{settings}---\n{text}", "utf-8")


def _download(path: Path, page: Path) -> str:
    """A link that saves the file. Its copy is in a subfolder, so that other links find the page."""
    copy = page.parent / "files" / path.name
    copy.parent.mkdir(exist_ok=True)
    copy.write_bytes(path.read_bytes())
    return f"{{download}}`Download {path.name} <files/{path.name}>`"


def _write_notebook(path: Path, folder: Path) -> None:
    """Show the stored outputs, which tests/test_notebook.py compares with those of a fresh run."""
    page = folder / f"{path.name}.md"
    parts = []
    for cell in _cells(path):
        text = "".join(cell["source"])
        if cell["cell_type"] == "markdown":
            parts.append(text)
            continue
        parts.append(f"```python\n{text}\n```")
        for output in cell["outputs"]:
            data = output.get("data", {})
            if "image/png" in data:
                picture = folder / f"{path.stem}-{len(parts)}.png"
                picture.write_bytes(base64.b64decode("".join(data["image/png"])))
                parts.append(f"![The figure that the code above draws]({picture.name})")
            else:
                printed = "".join(output.get("text") or data["text/plain"])
                parts.append(f"```{{code-block}} text\n:class: output\n\n{printed.rstrip()}\n```")
    title, _, body = "\n\n".join(parts).partition("\n")
    page.write_text(f"{title}\n\n{_download(path, page)}\n{body}\n", "utf-8")


def _cells(notebook: Path) -> list[dict]:
    return json.loads(notebook.read_text("utf-8"))["cells"]


def _summary(path: Path) -> str:
    """The first sentence of the file's docstring, opening comment or first cell."""
    if path.suffix == ".ipynb":
        text = _cells(path)[0]["source"][0]
    elif path.suffix == ".py":
        text = ast.get_docstring(ast.parse(path.read_text("utf-8"))) or ""
    else:
        text = re.search(r"(?m)^\s*(?:/\*|//|[#%])(.*(?:\n *[*#%].*)*)", path.read_text("utf-8"))[1]
    words = re.sub(r"(?m)^ *[*#%]+", "", text).split()
    return re.split(r"(?<=[.?]) (?!\d)", " ".join(words))[0]
