"""Build the site: `python docs/site/build.py [OUT]`. Every warning is an error.

The Markdown that GitHub shows is copied to a temporary folder, with its layout, so that its links
keep working. The generated pages are added there, and Sphinx reads that folder.
"""

import re
import shutil
import sys
import tempfile
from pathlib import Path

from sphinx.cmd.build import build_main

from api_pages import write_api
from command_pages import write_commands
from example_pages import write_examples
from navigation import sidebar

HERE = Path(__file__).resolve().parent
ROOT = HERE.parents[1]
DEFAULT_OUTPUT = ROOT / "build" / "site"


def gather(source: Path) -> None:
    """Put every page of the site into the folder `source`."""
    shutil.copytree(ROOT / "docs", source / "docs", ignore=shutil.ignore_patterns(HERE.name))
    shutil.copy(ROOT / "CHANGELOG.md", source)
    shutil.copy(ROOT / "README.md", source / "index.md")
    for page in source.rglob("*.md"):
        text = page.read_text("utf-8")
        text = re.sub(r"(\]\((?:\.\./)*)README\.md", r"\1index.md", text)
        text = re.sub(r"(\]\((?:\.\./)*examples)/?\)", r"\1/index.md)", text)
        page.write_text(text, "utf-8")
    write_examples(ROOT, source)
    write_commands(source / "docs" / "reference")
    write_api(source / "docs" / "reference")
    with (source / "index.md").open("a", encoding="utf-8") as front_page:
        front_page.write(sidebar(source))


def build(output: Path) -> int:
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder, "source")
        gather(source)
        places = ["--conf-dir", HERE, "--doctree-dir", Path(folder, "cache"), source, output]
        return build_main(["--quiet", "--fail-on-warning", *map(str, places)])


if __name__ == "__main__":
    if sys.argv[1:]:
        output = Path(sys.argv[1])
    else:
        output = DEFAULT_OUTPUT
        shutil.rmtree(output, ignore_errors=True)  # Sphinx would keep pages that are gone.
    status = build(output)
    if status == 0:
        print(f"Wrote {output / 'index.html'}")
    sys.exit(status)
