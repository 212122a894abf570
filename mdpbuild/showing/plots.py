"""A picture of one stage: its policy and its values.

Shades run from dark to light, and ties and ends have marks of their own, so that it reads in grey.
"""

import math
from collections.abc import Iterable, Sequence
from textwrap import fill
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from mdpbuild._support.plotting import add_legend, line_style, literal, panels
from mdpbuild._support.text import plural
from mdpbuild.errors import InputError
from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.labels import is_number, label_text
from mdpbuild.mdp import within_reach
from mdpbuild.showing.content import Content, Decisions
from mdpbuild.showing.slices import Slices, Variable
from mdpbuild.solvers.stage import Stage

MOST_SLICES = 4
MOST_CURVES = 6
"""A second variable with more values makes a map."""

_SHADES = ListedColormap(colormaps["viridis"](np.linspace(0.08, 0.92, 256)))
_MOST_CELLS = 500  # Along one side of a map. Further levels share cells.
_MOST_TICKS = 16
_MOST_DOTS = 120
_MARKERS_PER_CURVE = 30
_SPREAD = 0.3  # Of the distance between two actions. Curves that coincide are spread over so much.
_TIE: dict[str, Any] = {"marker": "o", "mfc": "white", "mec": "black", "label": "actions tie"}
_END: dict[str, Any] = {"marker": "x", "color": "black", "label": "end state"}
_RING: dict[str, Any] = {
    "marker": "o",
    "mfc": "none",
    "mec": "#D55E00",
    "mew": 2.5,
    "label": "counterexample",
}


def draw_stage(
    stage: Stage,
    axes: str | Sequence[str] | None = None,
    marked: Iterable[object] = (),
    shown: Array | None = None,
) -> Any:
    """Draw the policy and the values: steps for one variable, a map for two, slices for more.

    A second variable with few values gets a curve for each. Tuples get a panel for each entry.

    Parameters
    ----------
    stage
        A solved stage. Where some state has no total, relative values are drawn.
    axes
        The names of one or two variables. The default is the two that take the most values.
    marked
        States to ring as a counterexample. Their slices are among those drawn.
    shown
        A mask of the states to draw. The default is all.

    Returns
    -------
    matplotlib.figure.Figure

    Raises
    ------
    InputError
        For an unknown variable, or if no state is left to draw.
    """
    known = within_reach(stage.mdp, stage.horizon)
    if shown is not None:
        known = known & shown
    rings = [stage.mdp.index(state) for state in marked if state in stage.mdp.states]
    if not known.any():
        raise InputError("there is no state to draw")
    slices = Slices(stage.mdp.states, np.flatnonzero(known), axes)
    numbers = slices.chosen(MOST_SLICES, [*rings, stage.mdp.starts[0]])
    content = Content(stage, slices, rings, numbers, _is_map(slices, is_chosen=bool(axes)))
    figure, grid = _frames(len(content.decisions) + 1, len(numbers), content.is_map)
    if content.is_map:
        _draw_maps(figure, grid, content)
    else:
        _draw_steps(figure, grid, content)
    for number, frames in zip(numbers, grid.T, strict=True):
        for frame in frames if len(numbers) == 1 else frames[:1]:
            frame.set_title(fill(literal(slices.title(number), 140), 28), fontsize="medium")
    _explain(figure, content)
    return figure


def _is_map(slices: Slices, is_chosen: bool) -> bool:
    """Whether there are two variables, and curves along one would not do for the other."""
    if len(slices.axes) == 1:
        return False
    along, across = _widest_first(slices)
    if is_chosen and along is not slices.axes[0]:  # The first that the user names is horizontal.
        return True
    has_few = len(across.levels) <= min(MOST_CURVES, len(along.levels) / 2)
    return not (has_few and along.is_numeric)


def _widest_first(slices: Slices) -> list[Variable]:
    return sorted(slices.axes, key=lambda variable: -len(variable.levels))


def _frames(kinds: int, count: int, is_map: bool) -> tuple[Figure, Array]:
    """A figure, and its frames: a column for each slice, with the values' in the last row."""
    if count > 1:
        size = (1.6 + max(2.7, 8 / count) * count, 0.6 + 2.8 * kinds)
        figure, frames = panels(kinds, count, size, sharex=True, sharey="row")
        return figure, frames.reshape(kinds, count)
    across = kinds if kinds <= 3 else math.ceil(math.sqrt(kinds))
    down = math.ceil(kinds / across)
    width, height = (5.5, 4.8) if is_map else (5, 3.8)
    figure, frames = panels(down, across, (width * across, height * down))
    for frame in frames[kinds:]:
        frame.remove()
    return figure, frames[:kinds].reshape(kinds, 1)


def _draw_steps(figure: Figure, grid: Array, content: Content) -> None:
    """Plot the policy and the values against one variable, with a curve for each of a second."""
    variable, *second = _widest_first(content.slices)
    x = np.array(variable.levels, float)[variable.level] if variable.is_numeric else variable.level
    curve = second[0].level if second else np.zeros(len(x), int)
    curve_count = len(second[0].levels) if second else 1
    # Where the actions are not amounts, each curve runs a little above the one before.
    lift = _SPREAD * (curve - (curve_count - 1) / 2) / curve_count
    handles = {}
    for rows, (*policies, values) in zip(content.rows, grid.T, strict=True):
        styles = {}
        for number in np.unique(curve[rows]).tolist():
            own = rows[curve[rows] == number]
            own = own[np.argsort(x[own], kind="stable")]
            style = _curve_style(number, len(own)) if second else _only_style(variable, len(own))
            styles[number] = (own, style)
            (handles[number],) = values.plot(x[own], content.values[own], **style)
        ends = rows[content.is_end[rows]]
        rings = rows[content.is_ringed[rows]]
        _mark(values, x[ends], content.values[ends], _END, 9)
        _mark(values, x[rings], content.values[rings], _RING, 15)
        for frame, decisions in zip(policies, content.decisions, strict=True):
            chosen, tied = _heights(frame, decisions, lift)
            for own, style in styles.values():
                frame.plot(x[own], chosen[own], drawstyle="steps-mid", **style)
            here = np.isin(decisions.tied_rows, rows)
            # Curves have hollow markers of their own, from which a tie must differ.
            tie = {**_TIE, "marker": "*", "mfc": "0.6", "mew": 0.5} if second else _TIE
            _mark(frame, x[decisions.tied_rows[here]], tied[here], tie, 8 if second else 5)
            _mark(frame, x[rings], chosen[rings], _RING, 15)
            frame.set_xlim(values.get_xlim())
        for frame in (*policies, values):
            frame.set_xlabel(literal(variable.name))
            frame.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
            if not variable.is_numeric:
                _name_ticks(frame.xaxis, variable.levels)
    for frame, decisions in zip(grid[:, 0], content.decisions, strict=False):
        frame.set_ylabel(literal(decisions.name))
    grid[-1, 0].set_ylabel(content.quantity)
    if second:
        named = {label_text(second[0].levels[n]): handles[n] for n in sorted(handles)}
        add_legend(figure, named, second[0].name)


def _only_style(variable: Variable, length: int) -> dict[str, Any]:
    if not variable.is_numeric:
        return {"color": "black", "ms": 4, "lw": 0, "marker": "o"}
    return {"color": "black", "ms": 4, "lw": 1.3, "marker": "o" if length <= _MOST_DOTS else ""}


def _curve_style(number: int, length: int) -> dict[str, Any]:
    return {**line_style(number), "ms": 5, "markevery": math.ceil(length / _MARKERS_PER_CURVE)}


def _heights(frame: Any, decisions: Decisions, lift: Array) -> tuple[Array, Array]:
    """Label a frame's vertical axis, and give the height of each row's action and of each tie."""
    labels = decisions.labels
    if all(map(is_number, labels)):
        heights = np.array(labels, float)
        lift = np.zeros(len(lift))
        is_whole = all(isinstance(each, int) for each in labels)
        frame.yaxis.set_major_locator(MaxNLocator(integer=is_whole, min_n_ticks=1))
    else:
        heights = np.arange(len(labels), dtype=float)
        _name_ticks(frame.yaxis, labels)
        frame.set_ylim(-0.5, len(labels) - 0.5)
    # A row without an action picks the NaN at the end, which leaves a gap in the line.
    chosen = np.append(heights, np.nan)[np.nan_to_num(decisions.action, nan=-1).astype(int)]
    return chosen + lift, heights[decisions.tied_actions] + lift[decisions.tied_rows]


def _draw_maps(figure: Figure, grid: Array, content: Content) -> None:
    """Draw the policy and the values as coloured cells over two variables."""
    x, x_levels = _cells(content.slices.axes[0], content)
    y, y_levels = _cells(content.slices.axes[1], content)
    side = (260 if len(content.rows) == 1 else 160) / max(len(x_levels), len(y_levels))  # Points.
    ring = min(max(0.9 * side, 15), 34)

    def paint(frames: Array, figures: Array, shades: Any, scale: Normalize, name: str) -> Any:
        """One frame for each slice, and the bar that explains their shades."""
        for frame, rows in zip(frames, content.rows, strict=True):
            cells = np.full((len(y_levels), len(x_levels)), np.nan)
            cells[y[rows], x[rows]] = figures[rows]
            style = {"origin": "lower", "aspect": "auto", "interpolation": "nearest"}
            image = frame.imshow(cells, shades, scale, **style)
            frame.grid(False)
            frame.set_xlabel(literal(content.slices.axes[0].name))
            _name_ticks(frame.xaxis, x_levels)
            _name_ticks(frame.yaxis, y_levels)
            rings = rows[content.is_ringed[rows]]
            # A white ring beneath the coloured one shows on dark cells.
            _mark(frame, x[rings], y[rings], {**_RING, "mec": "white", "mew": 5, "label": ""}, ring)
            _mark(frame, x[rings], y[rings], _RING, ring)
        frames[0].set_ylabel(literal(content.slices.axes[1].name))
        return figure.colorbar(image, ax=list(frames), label=literal(name), pad=0.02)

    for frames, decisions in zip(grid, content.decisions, strict=False):
        count = max(len(decisions.labels), 1)
        shades = ListedColormap(_SHADES(np.linspace(0, 1, count)))
        key = paint(frames, decisions.action, shades, Normalize(-0.5, count - 0.5), decisions.name)
        _name_ticks(key.ax.yaxis, decisions.labels)
        key.ax.set_visible(bool(decisions.labels))
        for frame, rows in zip(frames, content.rows, strict=True):
            is_written = _write_actions(frame, x, y, rows, decisions, side)
            ties = rows[np.isin(rows, decisions.tied_rows)]
            ends = rows[content.is_end[rows]]
            shift = 0.32 if is_written else 0.0  # The mark of a tie makes way for the text.
            dot = min(max(side / 3.5, 2.5), 6)
            _mark(frame, x[ties] + shift, y[ties] + shift, {**_TIE, "mew": dot / 8}, dot)
            _mark(frame, x[ends], y[ends], _END, min(max(side / 2, 3), 9))
    finite = content.values[np.isfinite(content.values)]
    limits = (finite.min(), finite.max()) if len(finite) else (0, 1)
    paint(grid[-1], content.values, _SHADES, Normalize(*limits), content.quantity)


def _cells(variable: Variable, content: Content) -> tuple[Array, list[Any]]:
    """The cell of each row along one side of the maps, and the level that names each cell."""
    used = np.unique(variable.level[np.concatenate(content.rows)])
    share = math.ceil(len(used) / _MOST_CELLS)
    return used.searchsorted(variable.level) // share, [variable.levels[k] for k in used[::share]]


def _write_actions(
    frame: Any, x: Array, y: Array, rows: Array, decisions: Decisions, side: float
) -> bool:
    """Write each cell's action into it, if there is room."""
    texts = [label_text(label) for label in decisions.labels]
    size = min(1.3 * side / max([2, *map(len, texts)]), 11)
    if size < 5.5:
        return False
    for row in rows[~np.isnan(decisions.action[rows])].tolist():
        action = int(decisions.action[row])
        colour = "white" if 2 * action < len(texts) - 1 or not action else "black"
        style = {"color": colour, "fontsize": size, "ha": "center", "va": "center"}
        frame.text(x[row], y[row], literal(texts[action]), in_layout=False, **style)
    return True


def _mark(frame: Any, x: Array, y: Array, style: dict[str, Any], size: float) -> None:
    if len(x):
        frame.plot(x, y, linestyle="none", ms=size, rasterized=len(x) > 2000, **style)


def _name_ticks(axis: Any, levels: Sequence[Any]) -> None:
    """Name the places 0, 1, 2, ... of an axis after `levels`."""
    is_text = not all(map(is_number, levels))

    def name(place: float, _: object) -> str:
        return literal(label_text(levels[int(place)]), 24) if 0 <= place < len(levels) else ""

    bins: Any = _MOST_TICKS if is_text or len(levels) <= 12 else "auto"
    axis.set_major_locator(MaxNLocator(bins, integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
    axis.set_major_formatter(FuncFormatter(name))
    if is_text and axis.axis_name == "x" and sum(len(label_text(e)) for e in levels) > 30:
        axis.set_tick_params(labelrotation=90)


def _explain(figure: Figure, content: Content) -> None:
    """Say in a title what was drawn and what was not, and give a key to the marks."""
    horizon = content.stage.horizon
    slices = content.slices
    clock = content.stage.mdp.clock
    if clock:
        notes = [f"Until {clock.name} = {clock.end}"]
    elif horizon == math.inf:
        notes = ["Infinite horizon"]
    else:
        notes = [f"{plural(int(horizon), 'time step')} to go"]
    if len(content.rows) < slices.count:
        notes.append(f"{len(content.rows)} of {slices.count:,} slices")
    if len(slices.strays):
        notes.append(f"{plural(len(slices.strays), 'state')} of another form not drawn")
    if content.infinite:
        notes.append(f"{plural(content.infinite, 'infinite value')} not drawn")
    if unknown := int((~within_reach(content.stage.mdp, horizon)).sum()):
        notes.append(f"{plural(unknown, 'state')} not solved at this horizon")
    figure.suptitle("; ".join(notes))
    lines = {line.get_label(): line for frame in figure.axes for line in frame.lines}
    if marks := [each["label"] for each in (_TIE, _END, _RING) if each["label"] in lines]:
        handles = [lines[label] for label in marks]
        key: Any = figure.legend(handles, marks, loc="outside lower center", ncols=3, frameon=False)
        for handle in key.legend_handles:
            handle.set(markersize=max(handle.get_markersize(), 6), markeredgewidth=1.3)
