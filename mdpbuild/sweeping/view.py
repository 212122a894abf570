"""One column of a sweep, by parameter setting and policy, as a plot or a LaTeX table shows it."""

import difflib
import itertools
import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from mdpbuild._support.numerals import split_list
from mdpbuild.errors import InputError
from mdpbuild.matrices.labels import is_number, label_text
from mdpbuild.problems.grid import require_rows
from mdpbuild.problems.parameters import value_text
from mdpbuild.sweeping.cells import to_number
from mdpbuild.sweeping.rows import ACTION, TUNED, Row, Sweep
from mdpbuild.sweeping.table import Finished

Point = tuple[str, ...]

_BOOKKEEPING = ("row_id", "error", "at_end")
"""Columns that hold nothing to show."""
_WORDS = {
    "value": "expected total",
    "gap": "gap to the optimum",
    "relative_gap": "gap to the optimum (%)",
    ACTION: "action at the start",
    "wider": "on a wider box",
    "unstable": "unstable combinations",
}


@dataclass(frozen=True)
class Varied:
    """A varied key: its name in a table and in a plot, and the texts of its values."""

    name: str
    label: str
    texts: Sequence[str]


@dataclass(frozen=True)
class View:
    """The `column` of some `rows`. A row that failed has an `error`.

    `meanings` says what each column is, as `Sweep.figures` does, and `quantities` has the words for
    some. If the column `is_chosen` by the user, no other may stand in for it.
    """

    axes: Sequence[Varied]
    policies: Sequence[str]
    rows: Mapping[Row, Mapping[str, Any]]
    column: str
    is_chosen: bool
    meanings: Mapping[str, str]
    quantities: Mapping[str, str] = field(default_factory=dict)
    titles: Sequence[str] = ()

    @property
    def meaning(self) -> str:
        return self.meanings.get(self.column, self.column)

    @cached_property
    def is_exact(self) -> bool:
        """Whether the column holds choices or whole numbers, which are not to be rounded."""
        entries = (self.entry(row, self.column) for row in self.rows)
        has_floats = any(isinstance(entry, float) for entry in entries)
        return self.meaning == ACTION or self.is_tuned or not has_floats

    @property
    def points(self) -> list[Point]:
        """Those that have a row, in the order of the grid."""
        found = {row.point for row in self.rows}
        grid = itertools.product(*(axis.texts for axis in self.axes))
        return [point for point in grid if point in found]

    def entry(self, row: Row, column: str) -> Any:
        """What is shown for a row. An infeasible policy has nothing, and a share is in percent."""
        figures = self.rows.get(row, {})
        if figures.get("feasible") is False and column != "feasible":
            return None
        found = figures.get(column)
        if self.meanings.get(column) == "relative_gap" and found is not None:
            return 100 * found
        return found

    def is_at_end(self, row: Row) -> bool:
        """Whether a wider range of `--tune` might change what is shown."""
        keys = str(self.rows.get(row, {}).get("at_end") or "").split()
        return self.meaning.removeprefix(TUNED) in keys if self.is_tuned else bool(keys)

    @property
    def is_tuned(self) -> bool:
        return self.meaning.startswith(TUNED)

    def quantity(self, column: str, rows: Iterable[Row]) -> str:
        """Words for a column. A count is a total in the rows with a value, and else an average."""
        meaning = self.meanings.get(column, column)
        if meaning.startswith(TUNED):
            return f"best {meaning.removeprefix(TUNED)}"
        if not meaning.startswith("count:"):
            return self.quantities.get(column) or _WORDS.get(meaning, column)
        name = meaning.removeprefix("count:")
        shown = (row for row in rows if self.entry(row, column) is not None)
        has_totals = {self.rows[row].get("value") is not None for row in shown}
        if len(has_totals) == 2:
            return f"{name} (total, or else average)"
        return f"{name} ({'expected total' if True in has_totals else 'average'})"


def require_column(show: object, columns: Collection[str]) -> None:
    known = [name for name in columns if name not in _BOOKKEEPING]
    if show not in known:
        nearest = difflib.get_close_matches(str(show)[:100], known, n=1)
        hint = f" Did you mean {nearest[0]}?" if nearest else ""
        raise InputError(
            f"--show {show!s:.60}: there is no such column.{hint} Choose from {', '.join(known)}."
        )


def usual_column(rows: Collection[Mapping[str, Any]]) -> str:
    """`value`, unless some rows lack one and as many have an `average`."""
    finished = [row for row in rows if not row.get("error")]
    values = sum(row.get("value") is not None for row in finished)
    averages = sum(row.get("average") is not None for row in finished)
    return "value" if values == len(finished) or values > averages else "average"


def view_of_sweep(sweep: Sweep, finished: Finished, show: str | None = None) -> View:
    """The view of a sweep, whose rows have failed unless they are `finished`."""
    rows = {row: finished.get(number, {"error": True}) for number, row in enumerate(sweep.rows)}
    axes = []
    for axis in sweep.axes:
        label = axis.name if axis.name == axis.key else f"{axis.name} ({axis.key})"
        axes.append(Varied(axis.name, label, axis.texts))
    titles = [sweep.aim] if sweep.aim else []
    if sweep.state is not None:
        titles.append(f"From state {label_text(sweep.state)}")
    if sweep.base.subject_to:
        titles.append(f"Subject to {' and '.join(sweep.base.subject_to)}")
    view = View(
        axes=axes,
        policies=list(sweep.policies),
        rows=rows,
        column=show or usual_column(rows.values()),
        is_chosen=bool(show),
        meanings=sweep.figures,
        quantities={column: sweep.quantity(column) for column in ("value", "average")},
        titles=titles,
    )
    return _require_entries(view)


def view_of_rows(given: Any, show: str | None) -> View:
    """The view of rows as `sweep` gives them: the varied keys come before `policy`."""
    records = _records(given)
    names = list(records[0])
    keys = names[: names.index("policy")]
    columns = dict.fromkeys(name for row in records for name in row if name not in keys)
    del columns["policy"]
    if show == ACTION and ACTION not in columns:
        raise InputError('these rows have no action. Compute them with sweep(..., show="action").')
    if show is not None:
        require_column(show, columns)

    rows: dict[Row, Mapping[str, Any]] = {}
    for record in records:
        row = Row(tuple(value_text(record[key]) for key in keys), str(record["policy"]))
        if row in rows:
            raise InputError(f"two rows have the policy {row.policy} at {', '.join(row.point)}")
        rows[row] = {name: _read(record.get(name), name) for name in columns}
    axes = []
    for place, key in enumerate(keys):
        name = str(key).removeprefix("parameter:")
        axes.append(Varied(name, name, list(dict.fromkeys(row.point[place] for row in rows))))
    require_rows(math.prod(len(axis.texts) for axis in axes), "the grid of these rows")
    policies = list(dict.fromkeys(row.policy for row in rows))
    column = show or usual_column(rows.values())
    view = View(axes, policies, rows, column, bool(show), _meanings(list(columns)))
    return _require_entries(view)


def _records(given: Any) -> list[Mapping[str, Any]]:
    if hasattr(given, "columns") and hasattr(given, "to_dict"):  # A data frame.
        given = given.to_dict("records")
    records = list(given) if isinstance(given, Iterable) else []
    if not records or not all(isinstance(row, Mapping) and "policy" in row for row in records):
        raise InputError("give the rows of a sweep, as mdpbuild.sweep returns them")
    keys = list(itertools.takewhile(lambda name: name != "policy", records[0]))
    if not keys or not all(key in row for row in records for key in keys):
        raise InputError("each row needs the same varied keys, which come before policy")
    return records


def _meanings(columns: list[str]) -> dict[str, str]:
    """In a sweep's rows, the tuned keys lie between the last of its own figures and `at_end`."""
    meanings = {name: name.removeprefix("start:") for name in columns}
    if "at_end" in columns:
        for name in reversed(columns[: columns.index("at_end")]):
            if name in ("value", "average", "gap", "relative_gap", "wider", "feasible"):
                break
            meanings[name] = TUNED + name.removeprefix(TUNED)
    return meanings


def _read(cell: Any, column: str) -> Any:
    """A cell that may have been through a CSV file or a data frame, which has NaN for None."""
    if cell == "" or (isinstance(cell, float) and math.isnan(cell)):
        return None
    if not isinstance(cell, str) or column in _BOOKKEEPING:
        return cell
    return {"True": True, "False": False, "inf": math.inf, "-inf": -math.inf}.get(
        cell, from_text(cell)
    )


def from_text(text: str) -> Any:
    """The number or the flat tuple that a text spells, or else the text."""
    if text.startswith("(") and text.endswith(")") and text.count("(") == 1:
        return tuple(map(from_text, split_list(text)))
    number = to_number(text)
    if number is None:
        return text
    return int(number) if text.lstrip("-").isdecimal() else number


def is_amount(entry: Any) -> bool:
    return is_number(entry) and not isinstance(entry, bool)


def _require_entries(view: View) -> View:
    if view.is_chosen and all(view.entry(row, view.column) is None for row in view.rows):
        other = {"value": " Try --show average.", "average": " Try --show value."}
        raise InputError(
            f"--show {view.column}: that column is empty in every row.{other.get(view.column, '')}"
        )
    return view
