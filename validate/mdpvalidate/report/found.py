"""What each claim found, such as a threshold, against the first varied parameter.

A setting without a figure is never drawn as a number. It gets a mark in a strip above the curves,
in a row that says why: the policy never changes there, or the claim does not hold.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from textwrap import fill
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from mdpbuild._support.plotting import add_legend, line_style, literal
from mdpbuild._support.ticks import lay_out, spread_markers
from mdpbuild.problems.grid import Axis, point_name, point_texts
from mdpbuild.problems.problem import Problem
from mdpvalidate.report.claims import WORDS, shown_and_folded
from mdpvalidate.structure.results import ClaimResult, StructureReport

_MOST_CLAIMS = 12
"""Of those that find figures. Each has a panel."""
_MOST_CURVES = 8
_MOST_ROWS = 40
_ROW_HEIGHT = 0.36  # Inches.
_PANEL_HEIGHT = 2.6
_STATUS_STYLES: dict[str, dict[str, Any]] = {
    "pass": {"marker": "o", "color": "#009E73"},
    "fail": {"marker": "x", "color": "#D55E00"},
    "inconclusive": {"marker": "$?$", "color": "black"},
    "skip": {"marker": "_", "color": "0.5"},
}


@dataclass(frozen=True)
class _Place:
    """A parameter setting: its `value` on the first axis, and its `others` in words."""

    value: str
    others: str


@dataclass
class _Line:
    """What a claim found along one line of states. The keys are values of the first axis."""

    figures: dict[str, dict[str, float]] = field(default_factory=dict)
    """One curve for each of the claim's figures, such as s and S."""
    words: dict[str, str] = field(default_factory=dict)
    """What the policy does where it never changes."""


def draw_found(report: StructureReport, axes: Sequence[Axis], points: Sequence[Problem]) -> Figure:
    """A panel for each claim that finds figures, and one that says where the other claims hold."""
    first, *others = axes
    places = [_Place(point_texts(point, axes)[0], point_name(point, others)) for point in points]
    checks = shown_and_folded(report)[0] if report.is_survey else report.checks
    lines = {check.name: _lines_of(check, places) for check in checks}
    finding = [check for check in checks if lines[check.name]][:_MOST_CLAIMS]
    rest = [check for check in checks if check not in finding]

    parts: list[_Panel | _Statuses] = [_Panel(each, lines[each.name], places) for each in finding]
    if rest or not finding:
        parts.append(_Statuses(rest or report.checks, places))
    heights = [height for part in parts for height in part.heights]
    figure = Figure(figsize=(8, sum(heights) + len(parts)), layout="constrained")
    frames = iter(figure.subplots(len(heights), height_ratios=heights, squeeze=False).ravel())
    tried = {place.value for place in places}  # `--random` leaves some out.
    horizontal = replace(first, texts=tuple(text for text in first.texts if text in tried))
    for part in parts:
        part.draw([next(frames) for _ in part.heights], horizontal)
    return figure


def _lines_of(check: ClaimResult, places: Sequence[_Place]) -> dict[str, _Line]:
    """Only what was found where the claim holds counts."""
    lines: dict[str, _Line] = {}
    for place, point, shape in zip(places, check.points, check._shapes, strict=True):
        if point["status"] != "pass" or shape is None:
            continue
        for name, own in shape.lines or [("", shape)]:
            line = lines.setdefault(_joined(place.others, name), _Line())
            if None in own.figures.values():
                line.words[place.value] = own.words[0]
                continue
            for key, figure in own.figures.items():
                line.figures.setdefault(key, {})[place.value] = float(figure)
    return lines


def _joined(*parts: str) -> str:
    return ", ".join(filter(None, parts))


class _Panel:
    """One claim's curves, below a strip for the settings that have no figure."""

    def __init__(
        self, check: ClaimResult, lines: dict[str, _Line], places: Sequence[_Place]
    ) -> None:
        names = list(lines)
        spread = np.unique(np.linspace(0, len(names) - 1, _MOST_CURVES).round().astype(int))
        self._lines = {names[k]: lines[names[k]] for k in spread}
        self._title = check.name
        if len(names) > 1 and all(line == lines[names[0]] for line in lines.values()):
            self._lines = {"": lines[names[0]]}
            self._title += f" (the same from {names[0]} to {names[-1]})"
        elif len(self._lines) < len(lines):
            self._title += f" ({len(self._lines)} of {len(lines):,} curves)"
        self._keys = list(dict.fromkeys(k for line in self._lines.values() for k in line.figures))

        self._not_holding: dict[tuple[str, str], list[str]] = {}
        for place, point in zip(places, check.points, strict=True):
            if point["status"] != "pass":
                row = _joined(WORDS[point["status"]].lower(), place.others)
                self._not_holding.setdefault((row, point["status"]), []).append(place.value)
        rows = [words for line in self._lines.values() for words in line.words.values()]
        self._rows = list(dict.fromkeys([*rows, *(row for row, _ in self._not_holding)]))
        self.heights = [_ROW_HEIGHT * min(len(self._rows), _MOST_ROWS)] if self._rows else []
        if self._keys:
            self.heights.append(_PANEL_HEIGHT)

    def draw(self, frames: Sequence[Any], axis: Axis) -> None:
        strip = frames[0]
        curves = frames[-1]
        if strip is not curves:
            strip.sharex(curves)
            strip.tick_params(labelbottom=False)
        x = lay_out(curves, axis.name, axis.texts)
        strip.set_title(literal(self._title, 100), fontsize="medium")
        handles = {}
        for index, (name, line) in enumerate(self._lines.items()):
            style = line_style(index)
            for number, key in enumerate(self._keys):
                y = [line.figures.get(key, {}).get(value, math.nan) for value in x]
                own = {**style, "markevery": spread_markers(y)}
                if number:  # The second figure of a line has filled markers.
                    own["markerfacecolor"] = style["color"]
                label = _joined(key if len(self._keys) > 1 else "", name)
                (handles[label],) = curves.plot(list(x.values()), y, **own)
            if line.words:
                lift = 0.6 * (index - (len(self._lines) - 1) / 2) / len(self._lines)
                rows = [self._rows.index(words) + lift for words in line.words.values()]
                style["linestyle"] = "none"
                (marks,) = strip.plot([x[value] for value in line.words], rows, **style)
                if not self._keys:
                    handles[name] = marks
        for (row, status), values in self._not_holding.items():
            _mark(strip, [x[value] for value in values], self._rows.index(row), status)
        if self._rows:
            _name_rows(strip, self._rows)
        if self._keys:
            curves.set_ylabel(" and ".join(self._keys))
            curves.yaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
            curves.grid(color="0.9")
        if any(handles):
            add_legend(curves, handles, is_beside=True)


class _Statuses:
    """A row of marks for each claim and each setting of the other parameters."""

    def __init__(self, checks: Sequence[ClaimResult], places: Sequence[_Place]) -> None:
        self._rows: dict[str, list[tuple[str, str]]] = {}
        for check in checks:
            for place, point in zip(places, check.points, strict=True):
                row = self._rows.setdefault(_joined(check.name, place.others), [])
                row.append((place.value, point["status"]))
        self.heights = [_ROW_HEIGHT * min(len(self._rows), _MOST_ROWS)]

    def draw(self, frames: Sequence[Any], axis: Axis) -> None:
        (frame,) = frames
        x = lay_out(frame, axis.name, axis.texts)
        names = list(self._rows)[:_MOST_ROWS]
        handles = {}
        for row, name in enumerate(names):
            for status in _STATUS_STYLES:
                if places := [x[value] for value, own in self._rows[name] if own == status]:
                    handles[WORDS[status].lower()] = _mark(frame, places, row, status)
        _name_rows(frame, names)
        title = "Where each claim holds"
        if len(names) < len(self._rows):
            title += f" ({len(names)} of {len(self._rows):,} rows)"
        frame.set_title(title, fontsize="medium")
        add_legend(frame, handles, is_beside=True)


def _mark(frame: Any, places: list[float], row: int, status: str) -> Any:
    (marks,) = frame.plot(places, [row] * len(places), linestyle="none", **_STATUS_STYLES[status])
    return marks


def _name_rows(frame: Any, names: Sequence[str]) -> None:
    labels = [fill(literal(name, 60), 32) for name in names]
    frame.set_yticks(range(len(names)), labels, fontsize="small")
    frame.set_ylim(len(names) - 0.5, -0.5)
    frame.grid(color="0.9")
