"""Value against the first varied key: a line for each policy, a panel for each other setting."""

import itertools
import math
import re
from fractions import Fraction
from typing import Any

import matplotlib
from matplotlib.ticker import MaxNLocator

from mdpbuild._support.files import PathLike
from mdpbuild._support.plotting import line_style, panels, require_picture_name, save_figure
from mdpbuild.errors import LimitError
from mdpbuild.problems.grid import Axis
from mdpbuild.sweeping.rows import Row, Sweep
from mdpbuild.sweeping.table import Finished

MAX_PANELS = 36

_MARKERS_PER_LINE = 25
_NUMBER = re.compile(r"-?[\d.]+(e[+-]?\d+|/\d+)?")


def require_plottable(sweep: Sweep, path: PathLike) -> None:
    require_picture_name(path)
    if (needed := math.prod(len(axis.texts) for axis in sweep.axes[1:])) > MAX_PANELS:
        raise LimitError(
            f"--plot {path}: the keys after the first make {needed:,} panels, past the limit of "
            f"{MAX_PANELS}. Vary the key with the most values first, or leave --plot out."
        )


def plot_sweep(sweep: Sweep, finished: Finished, path: PathLike) -> None:
    with matplotlib.rc_context({"text.parse_math": False, "text.usetex": False}):
        save_figure(draw_sweep(sweep, finished), path)


def plotted_column(finished: Finished) -> str:
    """`value`, unless some rows lack one and as many have an `average`."""
    values, averages = (
        sum(row[column] is not None for row in finished.values()) for column in ("value", "average")
    )
    return "value" if values == len(finished) or values > averages else "average"


def draw_sweep(sweep: Sweep, finished: Finished) -> Any:
    """A row that is missing, or has no finite figure, leaves a gap in its line."""
    first, *others = sweep.axes
    settings = list(itertools.product(*(axis.texts for axis in others)))
    rows = {sweep.rows[number]: figures for number, figures in finished.items()}
    columns = _columns(rows, settings, plotted_column(finished))
    is_alike = len(set(columns)) == 1
    across = len(settings) if len(settings) <= 3 else math.ceil(math.sqrt(len(settings)))
    down = math.ceil(len(settings) / across)
    figure, every = panels(down, across, (2 + 4.4 * across, 0.6 + 3.4 * down), sharey=is_alike)

    for axes, setting, column in zip(every, settings, columns, strict=False):
        axes.sharex(every[0])
        places = _lay_out(axes, first)
        for index, policy in enumerate(sweep.policies):
            own = [rows.get(Row((value, *setting), policy), {}) for value in places]
            found = (None if row.get("feasible") is False else row.get(column) for row in own)
            line = [math.nan if each is None or math.isinf(each) else each for each in found]
            spacing = math.ceil(len(line) / _MARKERS_PER_LINE)
            axes.plot(list(places.values()), line, markevery=spacing, **line_style(index))
        axes.set_title(", ".join(f"{a.name} = {v}" for a, v in zip(others, setting, strict=True)))
        if not is_alike or axes in every[::across]:
            axes.set_ylabel(sweep.quantity(column))
    for axes in every[len(settings) :]:
        axes.remove()
    titles = [sweep.aim] if sweep.aim else []
    if sweep.base.subject_to:
        titles.append(f"Subject to {' and '.join(sweep.base.subject_to)}")
        titles.append("A policy is drawn where it is feasible")
    if titles:
        figure.suptitle("\n".join(titles), fontsize="medium")
    lines = every[0].lines
    legend = figure.legend(lines, ["?"] * len(lines), loc="outside right upper", title="policy")
    for text, policy in zip(legend.get_texts(), sweep.policies, strict=True):
        text.set_text(policy)  # Before 3.10, matplotlib drops a label that starts with "_".
    return figure


def _columns(rows: dict[Row, Any], settings: list[tuple[str, ...]], usual: str) -> list[str]:
    """What each panel shows: the `usual` column or, where that is all empty, the other one."""
    other = "average" if usual == "value" else "value"
    filled = {
        (row.point[1:], column)
        for row, figures in rows.items()
        for column in (usual, other)
        if figures[column] is not None
    }
    return [
        other if (each, usual) not in filled and (each, other) in filled else usual
        for each in settings
    ]


def _lay_out(axes: Any, axis: Axis) -> dict[str, float]:
    """Label the x axis, and say where each value lies, from left to right."""
    axes.set_xlabel(axis.name if axis.name == axis.key else f"{axis.name} ({axis.key})")
    if not all(map(_NUMBER.fullmatch, axis.texts)):
        axes.set_xticks(range(len(axis.texts)), axis.texts, rotation=20, ha="right")
        return {value: place for place, value in enumerate(axis.texts)}
    if all(value.isdecimal() for value in axis.texts):
        axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
    return {value: float(Fraction(value)) for value in sorted(axis.texts, key=Fraction)}
