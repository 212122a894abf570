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

from mdpbuild._support.plotting import literal, panels
from mdpbuild._support.text import plural
from mdpbuild.errors import InputError
from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.labels import is_number, label_text
from mdpbuild.mdp import within_reach
from mdpbuild.mdp.ends import end_states
from mdpbuild.showing.slices import Slices, Variable
from mdpbuild.solvers.stage import Stage

MOST_SLICES = 4

_SHADES = ListedColormap(colormaps["viridis"](np.linspace(0.08, 0.92, 256)))
_MOST_CELLS = 500  # Along one side of a map. Further levels share cells.
_MOST_TICKS = 16
_MOST_DOTS = 120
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
    content = _Content(stage, slices, rings, numbers)
    is_map = len(slices.axes) == 2
    figure, grid = _frames(len(numbers), is_map)
    if is_map:
        _draw_maps(figure, grid, content)
    else:
        _draw_steps(figure, grid, content)
    for number, frames in zip(numbers, grid.T, strict=True):
        for frame in frames if len(numbers) == 1 else frames[:1]:
            frame.set_title(fill(literal(slices.title(number), 140), 28), fontsize="medium")
    _explain(figure, content)
    return figure


class _Content:
    """What is drawn for each row of `slices`. An `action` is a place among `labels`, or NaN."""

    def __init__(self, stage: Stage, slices: Slices, rings: list[int], numbers: list[int]) -> None:
        mdp = stage.mdp
        positions = slices.positions
        self.stage = stage
        self.slices = slices
        self.rows = [*map(slices.rows, numbers)]
        drawn = np.concatenate(self.rows)
        has_total = stage.has_total[positions].all()
        self.quantity = "value" if has_total else "relative value"
        values = (stage.answers if has_total else stage.relative_values)[positions].astype(float)
        self.values = np.where(np.isfinite(values) & np.isin(slices.slice, numbers), values, np.nan)
        self.infinite = int(np.isinf(values[drawn]).sum())
        self.is_ringed = np.isin(positions, rings)
        floats = getattr(stage, "in_floats", None) or mdp
        self.is_end = end_states(floats)[positions]
        self.action = np.full(len(positions), np.nan)
        self.is_tied = np.zeros(len(positions), bool)
        self.labels: list[Any] = []
        self.tied_rows = np.zeros(0, int)
        self.tied_actions = np.zeros(0, int)
        deciding = drawn[~self.is_end[drawn]]
        if stage.horizon and len(deciding):
            self._add_decisions(deciding)

    def _add_decisions(self, rows: Array) -> None:
        states = self.slices.positions[rows]
        choices = self.stage.choices(states)
        policy = self.stage.policy(states)
        table = choices.table
        is_steps = len(self.slices.axes) == 1
        is_other = choices.optimal & (table.action != policy[table.state])
        self.tied_rows = rows[table.state[is_other]]
        others = table.action[is_other]
        self.is_tied[self.tied_rows] = True
        # A step plot marks the tied actions too, and so needs a height for each of them.
        used = np.union1d(policy, others) if is_steps else np.unique(policy)
        self.labels = [self.stage.mdp.actions[action] for action in used.tolist()]
        self.action[rows] = np.searchsorted(used, policy)
        self.tied_actions = used.searchsorted(others)


def _frames(count: int, is_map: bool) -> tuple[Figure, Array]:
    """A figure, and its frames: the policy's in row 0 and the values' in row 1, by slice."""
    if count == 1:
        figure, frames = panels(1, 2, (11, 4.8) if is_map else (10, 3.8))
        return figure, frames.reshape(2, 1)
    size = (1.6 + max(2.7, 8 / count) * count, 6.2)
    figure, frames = panels(2, count, size, sharex=True, sharey="row")
    return figure, frames.reshape(2, count)


def _draw_steps(figure: Figure, grid: Array, content: _Content) -> None:
    """Plot the policy and the values against one variable."""
    (variable,) = content.slices.axes
    x = np.array(variable.levels, float)[variable.level] if variable.is_numeric else variable.level
    is_amount = all(map(is_number, content.labels))
    heights = np.array(content.labels if is_amount else range(len(content.labels)), float)
    # A row without an action picks the NaN at the end, which leaves a gap in the line.
    chosen = np.append(heights, np.nan)[np.nan_to_num(content.action, nan=-1).astype(int)]
    for rows, (policy, values) in zip(content.rows, grid.T, strict=True):
        line = {"color": "black", "ms": 4, "lw": 1.3 if variable.is_numeric else 0}
        line["marker"] = "o" if len(rows) <= _MOST_DOTS or not variable.is_numeric else ""
        policy.plot(x[rows], chosen[rows], drawstyle="steps-mid", **line)
        values.plot(x[rows], content.values[rows], **line)
        here = np.isin(content.tied_rows, rows)
        _mark(policy, x[content.tied_rows[here]], heights[content.tied_actions[here]], _TIE, 5)
        ends = rows[content.is_end[rows]]
        rings = rows[content.is_ringed[rows]]
        _mark(values, x[ends], content.values[ends], _END, 9)
        for frame, y in ((policy, chosen), (values, content.values)):
            _mark(frame, x[rings], y[rings], _RING, 15)
            frame.set_xlabel(literal(variable.name))
            frame.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
            if not variable.is_numeric:
                _name_ticks(frame.xaxis, variable.levels)
        policy.set_xlim(values.get_xlim())
        if is_amount:
            is_whole = all(isinstance(each, int) for each in content.labels)
            policy.yaxis.set_major_locator(MaxNLocator(integer=is_whole, min_n_ticks=1))
        else:
            _name_ticks(policy.yaxis, content.labels)
            policy.set_ylim(-0.5, len(heights) - 0.5)
    grid[0, 0].set_ylabel("optimal action")
    grid[1, 0].set_ylabel(content.quantity)


def _draw_maps(figure: Figure, grid: Array, content: _Content) -> None:
    """Draw the policy and the values as coloured cells over two variables."""
    x, x_levels = _cells(content.slices.axes[0], content)
    y, y_levels = _cells(content.slices.axes[1], content)
    finite = content.values[np.isfinite(content.values)]
    scales = [
        Normalize(-0.5, max(len(content.labels), 1) - 0.5),
        Normalize(*((finite.min(), finite.max()) if len(finite) else (0, 1))),
    ]
    shades = [ListedColormap(_SHADES(np.linspace(0, 1, max(len(content.labels), 1)))), _SHADES]
    side = (260 if len(content.rows) == 1 else 160) / max(len(x_levels), len(y_levels))  # Points.
    ring = min(max(0.9 * side, 15), 34)
    images: list[Any] = [None, None]
    for rows, frames in zip(content.rows, grid.T, strict=True):
        for kind, figures in enumerate((content.action, content.values)):
            cells = np.full((len(y_levels), len(x_levels)), np.nan)
            frame = frames[kind]
            cells[y[rows], x[rows]] = figures[rows]
            style = {"origin": "lower", "aspect": "auto", "interpolation": "nearest"}
            images[kind] = frame.imshow(cells, shades[kind], scales[kind], **style)
            frame.grid(False)
            frame.set_xlabel(literal(content.slices.axes[0].name))
            _name_ticks(frame.xaxis, x_levels)
            _name_ticks(frame.yaxis, y_levels)
            rings = rows[content.is_ringed[rows]]
            # A white ring beneath the coloured one shows on dark cells.
            _mark(frame, x[rings], y[rings], {**_RING, "mec": "white", "mew": 5, "label": ""}, ring)
            _mark(frame, x[rings], y[rings], _RING, ring)
        is_written = _write_actions(frames[0], x, y, rows, content, side)
        ties = rows[content.is_tied[rows]]
        ends = rows[content.is_end[rows]]
        shift = 0.32 if is_written else 0.0  # The mark of a tie makes way for the action's text.
        dot = min(max(side / 3.5, 2.5), 6)
        _mark(frames[0], x[ties] + shift, y[ties] + shift, {**_TIE, "mew": dot / 8}, dot)
        _mark(frames[0], x[ends], y[ends], _END, min(max(side / 2, 3), 9))
    for frame in grid[:, 0]:
        frame.set_ylabel(literal(content.slices.axes[1].name))
    if content.labels:
        key = figure.colorbar(images[0], ax=list(grid[0]), label="optimal action", pad=0.02)
        _name_ticks(key.ax.yaxis, content.labels)
    figure.colorbar(images[1], ax=list(grid[1]), label=content.quantity, pad=0.02)


def _cells(variable: Variable, content: _Content) -> tuple[Array, list[Any]]:
    """The cell of each row along one side of the maps, and the level that names each cell."""
    used = np.unique(variable.level[np.concatenate(content.rows)])
    share = math.ceil(len(used) / _MOST_CELLS)
    return used.searchsorted(variable.level) // share, [variable.levels[k] for k in used[::share]]


def _write_actions(
    frame: Any, x: Array, y: Array, rows: Array, content: _Content, side: float
) -> bool:
    """Write each cell's action into it, if there is room."""
    texts = [label_text(label) for label in content.labels]
    size = min(1.3 * side / max([2, *map(len, texts)]), 11)
    if size < 5.5:
        return False
    for row in rows[~np.isnan(content.action[rows])].tolist():
        action = int(content.action[row])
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


def _explain(figure: Figure, content: _Content) -> None:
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
        notes.append(f"{plural(unknown, 'state')} not built that far ahead")
    figure.suptitle("; ".join(notes))
    lines = {line.get_label(): line for frame in figure.axes for line in frame.lines}
    if marks := [each["label"] for each in (_TIE, _END, _RING) if each["label"] in lines]:
        handles = [lines[label] for label in marks]
        key: Any = figure.legend(handles, marks, loc="outside lower center", ncols=3, frameon=False)
        for handle in key.legend_handles:
            handle.set(markersize=max(handle.get_markersize(), 6), markeredgewidth=1.3)
