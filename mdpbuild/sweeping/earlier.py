"""Rows that an earlier release wrote. They are recognised on reading, and then get today's ids.

There were two kinds of id. One is today's, without the modules that the user's code imports.
The other, `s<digest>-<position>`, has one digest of the settings and of the whole grid.
"""

import itertools
import math
import re
from collections.abc import Callable, Sequence

from mdpbuild._support.numerals import written_digits
from mdpbuild.policies.gaps import share_of
from mdpbuild.problems.grid import cell_text, plain_text
from mdpbuild.sweeping.cells import is_same, to_number
from mdpbuild.sweeping.computing import Done, run_here
from mdpbuild.sweeping.rows import Row, RowFigures, Sweep, digest
from mdpbuild.truncation.readings import rounded

Cells = Sequence[str]
"""A row of a table: its value on each axis, its policy, its figures and its id."""

Grid = Sequence[Sequence[str]]
"""The values of each axis, and then the policies."""

_WHOLE_GRID_ID = re.compile(r"s[0-9a-f]{12}-\d{5}")
_SAME_FIGURE = 1e-10
"""Relative. The releases' figures for one row agree a hundred times more closely than this."""
_CANCELLED = 0.01
"""An optimum below this share of the gap has lost too many digits in the subtraction."""
_LEAST_DIGITS = 6
"""A gap with fewer is taken for a round number, and not for a rounded one."""


def earlier_ids(sweep: Sweep, lines: Sequence[Cells]) -> dict[str, int]:
    """For each earlier id of a row of this sweep, the position of that row."""
    numbers = {row_id: number for number, row_id in enumerate(sweep.ids(with_imports=False))}
    old = [cells for cells in lines if _WHOLE_GRID_ID.fullmatch(cells[-1])]
    if old:
        numbers |= _whole_grid_ids(sweep, sorted(old, key=lambda cells: cells[-1]))
    return numbers


def with_relative_gap(sweep: Sweep, figures: RowFigures) -> RowFigures | None:
    """A row from before that column, whose own figure less its gap is the optimum.

    It is None if the row does not tell the optimum, and so must be computed again.
    """
    gap = figures["gap"]
    if gap is None:
        return figures
    own = figures["average"] if figures["value"] is None else figures["value"]
    if own is None or math.isinf(gap):
        return None
    # Beside an average of 0 the gap is one of totals, unless the optimum has an average of its own.
    if gap and figures["value"] is not None and figures["average"] == 0 and not sweep.base.goal:
        return None
    optimum = own + gap if sweep.maximize else own - gap
    if abs(optimum) < _CANCELLED * gap:
        return None
    digits = max(written_digits(repr(gap))[0], _LEAST_DIGITS)
    return {**figures, "relative_gap": rounded(share_of(float(gap), optimum), digits)}


def _whole_grid_ids(sweep: Sweep, lines: Sequence[Cells]) -> dict[str, int]:
    """A row's own cells say which row it is. What remains is to show that the settings are ours."""
    grid = [*(axis.texts for axis in sweep.axes), tuple(sweep.policies)]
    numbers = {row: number for number, row in enumerate(sweep.rows)}
    finders = [_finder(choices) for choices in grid]
    labels = [[find(cell) for find, cell in zip(finders, cells, strict=False)] for cells in lines]
    # In the order of their ids, the rows of a finished sweep spell out the grid that it had.
    shown = [tuple(dict.fromkeys(filter(None, column))) for column in zip(*labels, strict=True)]

    for former in (grid, shown):
        prefix = f"s{_whole_grid_digest(sweep, former)}-"
        if lines[0][-1].startswith(prefix):
            rows = (Row(each[:-1], each[-1]) for each in itertools.product(*former))
            return {f"{prefix}{place:05}": numbers[row] for place, row in enumerate(rows)}

    # The table has other settings, or is an unfinished part of a grid that is not known. Only the
    # figures can tell which, so the rows are computed again until one of them differs.
    found: dict[str, int] = {}
    for cells, (*point, policy) in zip(lines, labels, strict=True):
        number = numbers.get(Row(tuple(point), policy))
        if number is None or not _has_our_figures(sweep, number, cells[len(grid) : -1]):
            break
        found[cells[-1]] = number
    return found


def _finder(choices: Sequence[str]) -> Callable[[str], str]:
    """A function that gives the choice that a cell stands for, or else an empty text."""
    exact = {cell_text(choice): choice for choice in choices}

    def find(cell: str) -> str:
        rounded = (choice for text, choice in exact.items() if is_same(cell, text))
        return exact.get(cell) or next(rounded, "")

    return find


def _whole_grid_digest(sweep: Sweep, grid: Grid) -> str:
    """The digest as those releases made it, so this must never change."""
    base = sweep.base
    *values, policies = grid
    axes = [(axis.key, texts) for axis, texts in zip(sweep.axes, values, strict=True)]
    files = []
    for name in policies:
        contents = sweep.policies[name].contents
        files.append((name, contents and contents.hex()))
    settings = base.family.fixed_values(base.changes)
    discount = plain_text(1 if base.discount is None else base.discount)
    return digest([settings, axes, files, plain_text(sweep.state), discount, *base.subject_to])


def _has_our_figures(sweep: Sweep, number: int, cells: Cells) -> bool:
    ((_, outcome),) = run_here(sweep, [number])
    return isinstance(outcome, Done) and all(map(_is_figure, cells, outcome.figures.values()))


def _is_figure(cell: str, figure: float | None) -> bool:
    if figure is None:
        return not cell
    stored = to_number(cell)
    if stored is None:
        return cell.lower() == str(figure).lower()
    return math.isclose(stored, figure, rel_tol=_SAME_FIGURE, abs_tol=1e-14)
