"""What all plots share. Lines differ in marker and dashes too, so they survive grey print."""

from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

from mdpbuild._support.files import PathLike, atomic_write

_COLOURS = ["#000000", "#D55E00", "#0072B2", "#009E73", "#CC79A7", "#E69F00", "#56B4E9"]
_MARKERS = "os^DvPX<>"
_DASHES = ["-", "--", "-.", ":"]


def line_style(index: int) -> dict[str, Any]:
    """Keywords for the line numbered `index`. Hollow markers let coinciding lines show."""
    return {
        "color": _COLOURS[index % len(_COLOURS)],
        "marker": _MARKERS[index % len(_MARKERS)],
        "linestyle": _DASHES[index % len(_DASHES)],
        "markerfacecolor": "none",
        "linewidth": 1.3,
    }


def panels(rows: int, columns: int, size: tuple[float, float], **shared: Any) -> tuple[Any, Any]:
    """A figure of `size` inches, and its gridded axes in reading order."""
    figure = Figure(figsize=size, layout=ConstrainedLayoutEngine(wspace=0.05, hspace=0.06))
    every = figure.subplots(rows, columns, squeeze=False, **shared).ravel()
    for axes in every:
        axes.grid(color="0.9")
        axes.set_axisbelow(True)
    return figure, every


def save_figure(figure: Figure, path: PathLike) -> None:
    with atomic_write(path, binary=True) as stream:
        figure.savefig(stream, format=Path(path).suffix[1:].lower(), dpi=150, bbox_inches="tight")
