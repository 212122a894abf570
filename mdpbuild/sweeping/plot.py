"""A column against the first varied key: a line for each policy, a panel for each other setting."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from mdpbuild._support.plotting import add_legend, line_style, literal, panels
from mdpbuild._support.ticks import lay_out, spread_markers
from mdpbuild.errors import InputError, LimitError
from mdpbuild.matrices.labels import RandomisedAction, label_text
from mdpbuild.showing.content import action_entries
from mdpbuild.sweeping.rows import ACTION, Row
from mdpbuild.sweeping.view import Point, View, from_text, is_amount

MAX_PANELS = 36

_AT_END = "tuned to the end of a range"

Entries = Mapping[Row, Any]
"""What one quantity is in each row that has it."""


def require_few_panels(lengths: Sequence[int]) -> None:
    """`lengths` are the numbers of values of the varied keys."""
    if (needed := math.prod(lengths[1:])) > MAX_PANELS:
        raise LimitError(
            f"--plot: the keys after the first make {needed:,} panels, past the limit of "
            f"{MAX_PANELS}. Vary the key with the most values first, or leave --plot out."
        )


def draw_sweep(view: View) -> Any:
    """A row that is missing, or has no finite figure, leaves a gap in its line."""
    settings = _settings(view)
    columns = _columns(view, settings)
    quantities = [_quantities(view, *each) for each in zip(settings, columns, strict=True)]
    kinds = len(quantities[0])
    count = kinds * len(settings)
    if kinds > 1:  # The entries of an action lie side by side.
        across = kinds
    elif count <= 3:
        across = count
    else:
        across = math.ceil(math.sqrt(count))
    down = math.ceil(count / across)
    figure, every = panels(down, across, (2 + 4.4 * across, 0.6 + 3.4 * down))

    handles: dict[str, Any] = {}
    first_of: dict[str, Any] = {}
    frames = iter(every)
    for setting, own in zip(settings, quantities, strict=True):
        for name, entries in own.items():
            axes = next(frames)
            axes.sharey(first_of.setdefault(name, axes))
            handles |= _draw_lines(axes, view, name, entries, [setting])
            axes.set_title(literal(_setting_text(view, setting)), fontsize="medium")
    for axes in frames:
        axes.remove()
    titles = [*view.titles, *_omissions(view)]
    if titles:
        figure.suptitle("\n".join(literal(title, 120) for title in titles), fontsize="medium")
    add_legend(figure, _in_order(handles), "policy")
    return figure


def draw_sweep_on(view: View, axes: Any) -> Any:
    """Draw all settings on the user's `axes`, with a line for each policy at each."""
    if not isinstance(axes, Axes):
        raise InputError(f"ax must be one matplotlib Axes, not {axes!r:.60}")
    entries = _entries(view, view.column)
    name = view.quantity(view.column, entries)
    add_legend(axes, _in_order(_draw_lines(axes, view, name, entries, _settings(view))))
    return axes.figure


def _settings(view: View) -> list[Point]:
    """The settings of the keys after the first."""
    require_few_panels([len(axis.texts) for axis in view.axes])
    return list(itertools.product(*(axis.texts for axis in view.axes[1:])))


def _setting_text(view: View, setting: Point) -> str:
    return ", ".join(f"{a.name} = {v}" for a, v in zip(view.axes[1:], setting, strict=True))


def _columns(view: View, settings: list[Point]) -> list[str]:
    """What each panel shows. By default, `value` and `average` stand in for each other."""
    if view.is_chosen:
        return [view.column] * len(settings)
    other = "average" if view.column == "value" else "value"
    with_usual = {row.point[1:] for row in _entries(view, view.column)}
    with_other = {row.point[1:] for row in _entries(view, other)}
    return [other if each in with_other - with_usual else view.column for each in settings]


def _entries(view: View, column: str) -> dict[Row, Any]:
    entries = {row: view.entry(row, column) for row in view.rows}
    if view.meaning == ACTION:  # An action that was read from the table is text.
        entries = {row: _as_read(action) for row, action in entries.items()}
    return {row: entry for row, entry in entries.items() if entry is not None}


def _as_read(action: Any) -> Any:
    if isinstance(action, RandomisedAction):
        return str(action)
    return from_text(action) if isinstance(action, str) else action


def _quantities(view: View, setting: Point, column: str) -> dict[str, Entries]:
    """The name and the entries of each panel of a setting. Tuples get one for each entry."""
    entries = _entries(view, column)
    name = view.quantity(column, (row for row in entries if row.point[1:] == setting))
    if view.meaning != ACTION:
        return {name: entries}
    parts = action_entries(list(entries.values()), "action")
    return {
        f"{part} at the start": dict(zip(entries, values, strict=True))
        for part, values in parts.items()
    }


def _draw_lines(
    axes: Any, view: View, name: str, entries: Entries, settings: Sequence[Point]
) -> dict[str, Any]:
    """Draw a line for each policy at each of the `settings`, and give the lines by their names."""
    places = lay_out(axes, view.axes[0].label, view.axes[0].texts)
    heights = _heights(axes, entries, view.is_exact)
    axes.set_ylabel(literal(name))
    with_entries = {row.policy for row in entries}
    handles = {}
    at_end = []
    for index, (setting, policy) in enumerate(itertools.product(settings, view.policies)):
        if view.is_tuned and policy not in with_entries:
            continue
        rows = {x: Row((value, *setting), policy) for value, x in places.items()}
        line = [heights.get(row, math.nan) for row in rows.values()]
        label = policy if len(settings) == 1 else f"{policy}, {_setting_text(view, setting)}"
        (handles[label],) = axes.plot(
            list(rows),
            line,
            markevery=spread_markers(line),
            label=literal(label),
            **line_style(index),
        )
        if not all(map(is_amount, entries.values())):  # A slope would suggest values between.
            handles[label].set_drawstyle("steps-mid")
        at_end += [
            (x, heights[row]) for x, row in rows.items() if row in heights and view.is_at_end(row)
        ]
    if at_end:
        ring = {"marker": "o", "ms": 13, "mfc": "none", "mec": "0.45", "linestyle": "none"}
        (handles[_AT_END],) = axes.plot(*zip(*at_end, strict=True), **ring)
    return handles


def _heights(axes: Any, entries: Entries, is_exact: bool) -> dict[Row, float]:
    """Where each entry is drawn. Entries that are not all numbers get a level for each."""
    if all(map(is_amount, entries.values())):
        heights = {row: float(entry) for row, entry in entries.items() if math.isfinite(entry)}
        if is_exact and all(height.is_integer() for height in heights.values()):
            axes.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        return heights
    texts = {row: str(e) if isinstance(e, bool) else label_text(e) for row, e in entries.items()}
    numbered = sorted((entry, texts[row]) for row, entry in entries.items() if is_amount(entry))
    levels = list(dict.fromkeys([*(text for _, text in numbered), *texts.values()]))
    axes.set_yticks(range(len(levels)), [literal(text, 40) for text in levels])
    axes.set_ylim(-0.5, len(levels) - 0.5)
    places = {text: place for place, text in enumerate(levels)}
    return {row: places[text] for row, text in texts.items()}


def _in_order(handles: Mapping[str, Any]) -> dict[str, Any]:
    """The policies first, and then the marks."""
    return {name: handles[name] for name in sorted(handles, key=lambda name: name == _AT_END)}


def _omissions(view: View) -> list[str]:
    """Why lines have gaps."""
    notes = []
    if view.column != "feasible" and any("feasible" in row for row in view.rows.values()):
        notes.append("A policy is drawn where it is feasible")
    failed = sum(bool(figures.get("error")) for figures in view.rows.values())
    infinite = sum(entry in (math.inf, -math.inf) for entry in _entries(view, view.column).values())
    counts = {"failed": failed, "infinite": infinite}
    if missing := [f"{count:,} {word}" for word, count in counts.items() if count]:
        notes.append(f"Rows not drawn: {', '.join(missing)}")
    return notes
