"""The order of the pages in the sidebar."""

from pathlib import Path

NAVIGATION = {
    "Getting started": ["docs/tutorial", "docs/recipes", "examples/index", "docs/glossary"],
    "Guide": [
        "docs/models",
        "docs/solving",
        "docs/truncation",
        "docs/checking",
        "docs/structure",
        "docs/proving",
        "docs/policies",
        "docs/sweeps",
        "docs/regression",
        "docs/formats",
        "docs/*",
    ],
    "Case study": ["docs/offloading", "docs/offloading-solvers", "docs/paper"],
    "Reference": [
        "docs/reference",
        "docs/reference/commands",
        "docs/reference/python",
    ],
    "Detailed rules": ["docs/reference/*"],
    "Project": ["docs/performance", "docs/long-run", "docs/development", "CHANGELOG"],
}
"""A pattern with `*` stands for the pages that are not named elsewhere."""


def sidebar(source: Path) -> str:
    """The tables of contents that end the front page."""
    named = {name for names in NAVIGATION.values() for name in names}
    text = ""
    for caption, patterns in NAVIGATION.items():
        pages = []
        for pattern in patterns:
            for path in sorted(source.glob(f"{pattern}.md")):
                page = path.relative_to(source).as_posix().removesuffix(".md")
                if page == pattern or page not in named:
                    pages.append(page)
        text += toctree(pages, caption)
    return text


def toctree(pages: list[str], caption: str | None = None) -> str:
    """Markdown that puts `pages` into the sidebar, below the page that holds it."""
    lines = ["```{toctree}", ":hidden:"]
    if caption:
        lines.append(f":caption: {caption}")
    return "\n" + "\n".join([*lines, "", *pages, "```"]) + "\n"


def fill_in(page: Path, text: str) -> None:
    """Put `text` in place of the one comment in `page`, which GitHub does not show."""
    before, _, rest = page.read_text("utf-8").partition("<!--")
    _, after = rest.split("-->")
    page.write_text(before + text + after, "utf-8")
