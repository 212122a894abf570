"""A document as a list of blocks, and its text in each format. Users' text stays text."""

import html
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

from mdpbuild._support.latex import escape_latex
from mdpvalidate.proving.writing.formulas import Math

Words = tuple[str | Math, ...]
Kind = Literal["title", "section", "subsection", "paragraph", "case", "item", "formula"]


@dataclass(frozen=True)
class Block:
    """A paragraph may have a `lead` in bold, such as "Theorem 1." A formula is one `Math`."""

    kind: Kind
    words: Words
    lead: str = ""


def words(template: str, *parts: str | Math | Words) -> Words:
    """The template, with one of the `parts` in place of each `{}`."""
    first, *texts = template.split("{}")
    result: list[str | Math] = [first]
    for part, text in zip(parts, texts, strict=True):
        result += [*part, text] if isinstance(part, tuple) else [part, text]
    return tuple(result)


def listed(parts: Sequence[str | Math | Words]) -> Words:
    """As in "a, b and c"."""
    places = ["{}"] * len(parts)
    template = " and ".join(filter(None, [", ".join(places[:-1]), *places[-1:]]))
    return words(template, *parts)


def paragraph(template: str, *parts: str | Math | Words, lead: str = "") -> Block:
    return Block("paragraph", words(template, *parts), lead)


def formula(math: Math) -> Block:
    return Block("formula", (math,))


def _set(block: Block, text: Callable[[str], str], math: Callable[[Math], str]) -> str:
    return "".join(text(each) if isinstance(each, str) else math(each) for each in block.words)


_PREAMBLE = r"""\documentclass{article}
\usepackage{amsmath}
\addtolength{\textwidth}{1.2in}
\addtolength{\oddsidemargin}{-0.6in}
\addtolength{\textheight}{1.2in}
\addtolength{\topmargin}{-0.6in}
\setlength{\parindent}{0pt}
\setlength{\parskip}{0.6ex plus 0.3ex}
\sloppy
% A displayed formula that TeX breaks into lines by itself.
\newcommand{\formula}[1]{{\par\nopagebreak\raggedright\leftskip=5em\hspace*{-2em}$#1$\par}}
% One choice of actions within a case.
\newcommand{\choice}[1]{{\par\leftskip=1.5em\makebox[0pt][r]{$\bullet$\ }#1\par}}
\begin{document}
"""
_LATEX = {
    "title": r"{\raggedright\LARGE\bfseries @\par}",
    "section": r"\section{@}",
    "subsection": r"\subsection*{@}",
    "paragraph": "@",
    "case": r"@\par\nopagebreak",
    "item": r"\choice{@}",
}


def to_latex(blocks: Sequence[Block]) -> str:
    """A whole document, which needs no package but amsmath."""
    parts = []
    for block in blocks:
        if block.kind == "formula":
            parts.append(rf"\formula{{{_set(block, escape_latex, lambda math: math.tex)}}}")
            continue
        text = _set(block, escape_latex, lambda math: f"${math.tex}$")
        if block.lead:
            text = rf"\smallskip\textbf{{{escape_latex(block.lead)}}} {text}"
        parts.append(_LATEX[block.kind].replace("@", text))
    return _PREAMBLE + "\n" + "\n\n".join(parts) + "\n\n\\end{document}\n"


_MARKDOWN = {"title": "# ", "section": "## ", "subsection": "### ", "item": "- ", "formula": "> "}


def _escape_markdown(text: str) -> str:
    on_one_line = re.sub(r"[\s\x00-\x1f\x7f-\x9f]", " ", text)
    escaped = re.sub(r"[\\`*_\[\]#|$~]", r"\\\g<0>", on_one_line)
    return html.escape(escaped, quote=False)


def _markdown_math(math: Math) -> str:
    # Markdown would read `\,` as an escaped comma, and ends no formula that closes after a space.
    tex = math.tex.replace(r"\,", r"\thinspace ")
    return f"${tex.strip()}$"


def to_markdown(blocks: Sequence[Block]) -> str:
    """With formulas between dollar signs, as Jupyter, GitHub and pandoc take them."""
    parts = []
    for block in blocks:
        text = _set(block, _escape_markdown, _markdown_math)
        if block.lead:
            text = f"**{_escape_markdown(block.lead)}** {text}"
        parts.append(_MARKDOWN.get(block.kind, "") + text)
    return "\n\n".join(parts) + "\n"


_HTML = {
    "section": "<h2>@</h2>",
    "subsection": "<h3>@</h3>",
    "paragraph": "<p>@</p>",
    "case": "<p>@</p>",
    "item": '<p class="choice">@</p>',
    "formula": '<p class="formula">@</p>',
}
_STYLE = """<style>
.proof .math { font-family: Georgia, "Times New Roman", serif; font-size: 1.05em; }
.proof .tight { white-space: nowrap; }
.proof p { margin: .4rem 0; }
.proof .choice { display: list-item; margin-left: 1.5rem; }
.proof .formula { margin-left: 5rem; text-indent: -2rem; }
</style>"""


def to_html(blocks: Sequence[Block]) -> str:
    """A section for a page that has its own title."""
    parts = []
    for block in blocks:
        if block.kind == "title":
            continue
        text = _set(block, html.escape, lambda math: f'<span class="math">{math.html}</span>')
        if block.lead:
            text = f"<b>{html.escape(block.lead)}</b> {text}"
        parts.append(_HTML[block.kind].replace("@", text))
    return "\n".join([_STYLE, '<section class="proof">', *parts, "</section>"])
