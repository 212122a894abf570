"""What all plots share. Lines differ in marker and dashes too, so they survive grey print."""

import base64
import io
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from matplotlib import rc_context
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

from mdpbuild._support.files import PathLike, atomic_write
from mdpbuild.errors import InputError

SUFFIXES = (".png", ".svg", ".pdf")

_COLOURS = ["#000000", "#D55E00", "#0072B2", "#009E73", "#CC79A7", "#E69F00", "#56B4E9"]
_MARKERS = "os^DvPX<>"
_DASHES = ["-", "--", "-.", ":"]
_LEGEND_ROWS = 14


class _NotebookFigure(Figure):
    """Jupyter draws a plain figure only once pyplot has made one, and pyplot is not used here."""

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png")
        return picture.getvalue()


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
    figure = _NotebookFigure(figsize=size, layout=ConstrainedLayoutEngine(wspace=0.05, hspace=0.06))
    every = figure.subplots(rows, columns, squeeze=False, **shared).ravel()
    for axes in every:
        axes.grid(color="0.9")
        axes.set_axisbelow(True)
    return figure, every


def literal(text: str, longest: int = 80) -> str:
    """A user's text, shortened, and guarded so that matplotlib does not read it as mathematics."""
    return (text if len(text) <= longest else f"{text[: longest - 3]}...").replace("$", r"\$")


def plain_text() -> Any:
    """A context in which `literal` is enough, whatever the user's settings of matplotlib."""
    return rc_context({"text.usetex": False, "text.parse_math": True})


def add_legend(
    owner: Any, lines: Mapping[str, Any], title: str = "", is_beside: bool = False
) -> None:
    """A key to lines by their users' names: beside a figure, and within or beside some axes."""
    place: dict[str, Any] = {"loc": "best"}
    if isinstance(owner, Figure):
        place = {"loc": "outside right center"}
    elif is_beside:
        place = {"loc": "center left", "bbox_to_anchor": (1, 0.5)}
    legend = owner.legend(
        list(lines.values()),
        ["?"] * len(lines),
        title=literal(title, 40),
        ncols=math.ceil(len(lines) / _LEGEND_ROWS),
        **place,
    )
    for text, name in zip(legend.get_texts(), lines, strict=True):
        text.set_text(literal(name))  # Before 3.10, matplotlib drops a label that starts with "_".


def require_picture_name(path: PathLike) -> None:
    if Path(path).suffix.lower() not in SUFFIXES:
        raise InputError(f"--plot {path}: the name must end in one of {', '.join(SUFFIXES)}")


def png_address(figure: Figure) -> str:
    """The figure as a `data:` address, for the `src` of an image in a self-contained page."""
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=110, metadata={"Software": None})
    return f"data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}"


def save_figure(figure: Figure, path: PathLike) -> None:
    with atomic_write(path, binary=True) as stream:
        figure.savefig(stream, format=Path(path).suffix[1:].lower(), dpi=150, bbox_inches="tight")
