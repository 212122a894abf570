"""Recomputing every section, and writing its figure, its data and the page."""

import csv
from collections import Counter
from pathlib import Path

from mdpbuild._support.files import PathLike, atomic_write
from mdpbuild._support.plotting import save_figure
from mdpbuild._support.progress import track
from mdpbuild.errors import InputError
from mdpvalidate.offloading.paper.adjacent import figure6
from mdpvalidate.offloading.paper.baselines import figure8, figure9
from mdpvalidate.offloading.paper.decisions import figure4, figure5
from mdpvalidate.offloading.paper.memory import figure7
from mdpvalidate.offloading.paper.premise import premise
from mdpvalidate.offloading.paper.verdicts import Section, Status
from mdpvalidate.pages import render_page

SECTIONS = (figure4, figure5, figure6, figure7, figure8, figure9, premise)
PAGE = "index.html"


def reproduce(directory: PathLike) -> list[Section]:
    """Nothing is written until all is computed, so a run that is stopped leaves the last whole."""
    try:
        Path(directory).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{directory}: cannot make a directory of it: {error.strerror}") from None
    sections = []
    with track("Recomputing the paper", len(SECTIONS)) as report:
        for compute in SECTIONS:
            sections.append(compute())
            report(1)
    write_sections(sections, Path(directory))
    return sections


def write_sections(sections: list[Section], directory: Path) -> None:
    for section in sections:
        with atomic_write(directory / f"{section.name}.csv") as stream:
            csv.writer(stream, lineterminator="\n").writerows(
                [section.rows[0]._fields, *section.rows]
            )
        if section.figure:
            save_figure(section.figure, directory / f"{section.name}.png")
    with atomic_write(directory / PAGE) as stream:
        stream.write(render_page("paper.html", sections=sections, tally=tally(sections)))


def tally(sections: list[Section]) -> str:
    counts = Counter(verdict.status for section in sections for verdict in section.verdicts)
    return f"{counts.total()} claims: " + ", ".join(f"{counts[each]} {each}" for each in Status)
