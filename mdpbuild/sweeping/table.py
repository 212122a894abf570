"""The CSV file of a sweep, which is also the record from which it resumes.

The last cell of a row tells it from every other row of any sweep. So rows are recognised after a
spreadsheet has sorted or rounded them, and a line that lacks that cell was never finished.
"""

import csv
import io
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from mdpbuild._support.files import PathLike, atomic_write, located, read_text, spreadsheet_text
from mdpbuild._support.tables import header_readings, split_rows
from mdpbuild.errors import InputError
from mdpbuild.matrices.labels import label_text
from mdpbuild.problems.grid import cell_text
from mdpbuild.problems.parameters import value_text
from mdpbuild.sweeping.cells import is_same, to_number
from mdpbuild.sweeping.earlier import earlier_ids, with_relative_gap
from mdpbuild.sweeping.rows import ACTION, TUNED, RowFigures, Sweep

Finished = dict[int, RowFigures]
"""The figures of rows, by their position in the sweep."""

_MAX_MEGABYTES = 200
_ROW_ID = re.compile(r"s[0-9a-f]{12}-\d{5}|r[0-9a-f]{16}")


def write_table(path: PathLike, sweep: Sweep, finished: Finished) -> None:
    with atomic_write(path) as stream:
        stream.write(_line(_header(sweep)))
        stream.writelines(_row_line(sweep, number, finished[number]) for number in sorted(finished))


def append_row(path: PathLike, sweep: Sweep, number: int, figures: RowFigures) -> None:
    try:
        with open(located(path), "a", encoding="utf-8", errors="replace", newline="") as stream:
            stream.write(_row_line(sweep, number, figures))
            stream.flush()
            os.fsync(stream.fileno())
    except OSError as error:
        raise InputError(f"{path}: cannot write it: {error.strerror}") from None


def read_table(path: PathLike, sweep: Sweep) -> Finished:
    """The rows that are finished. A file that holds anything else is refused."""
    if not Path(located(path)).exists():
        return {}
    try:
        text = read_text(path, _MAX_MEGABYTES)
        if sweep.varies_state and sweep.axis_columns[-1] not in _column_names(text):
            return _rows_of_first_state(path, sweep)
        absent = set(sweep.added) - _column_names(text)
        if absent:
            columns = {key: name for key, name in sweep.figures.items() if key not in absent}
            sweep = replace(sweep, figures=columns)
        parse = _parse_and_add_relative_gap if _lacks_relative_gap(text, sweep) else _parse
        return {n: figures | dict.fromkeys(absent) for n, figures in parse(text, sweep).items()}
    except _Foreign as error:
        raise InputError(
            f"{path}, {error}. The file was left as it is. Put it right, move it away, "
            "or give another name to -o."
        ) from None


def _rows_of_first_state(path: PathLike, sweep: Sweep) -> Finished:
    """A table that names no state has the rows of a file's first initial state alone."""
    without_states = replace(sweep, axes=sweep.parameter_axes, varies_state=False)
    policies = len(sweep.policies)
    rows_of_setting = len(sweep.axes[-1].values) * policies
    finished: Finished = {}
    for number, figures in read_table(path, without_states).items():
        setting, policy = divmod(number, policies)
        finished[setting * rows_of_setting + policy] = figures
    return finished


def with_stored_columns(path: PathLike, sweep: Sweep) -> Sweep:
    """The sweep with the optional columns that its table has already."""
    if not Path(located(path)).exists():
        return sweep
    with suppress(_Foreign):  # `read_table` says what is wrong.
        return sweep.with_columns(_column_names(read_text(path, _MAX_MEGABYTES)))
    return sweep


def is_complete(sweep: Sweep, figures: RowFigures) -> bool:
    """A row that was stored before a column was added is kept until it is computed again."""
    return all(figures[column] is not None for column in sweep.added if column != "relative_gap")


def _column_names(text: str) -> set[str]:
    _, found = next(_filled_lines(text), (1, []))
    return {name.casefold() for name in found}


class _Foreign(Exception):
    """A line that this sweep did not write."""


def _header(sweep: Sweep) -> list[str]:
    return [*map(spreadsheet_text, [*sweep.axis_columns, "policy", *sweep.figures]), "row_id"]


def _labels(sweep: Sweep, number: int) -> list[str]:
    point, policy = sweep.rows[number]
    return [spreadsheet_text(text) for text in (*map(cell_text, point), policy)]


def _row_line(sweep: Sweep, number: int, figures: RowFigures) -> str:
    cells = []
    for column, name in sweep.figures.items():
        figure = figures.get(column)
        if name == ACTION and figure is not None:
            figure = spreadsheet_text(cell_text(label_text(figure)))
        is_tuned = name.startswith(TUNED) and figure is not None
        cells.append(_tuned_cell(figure) if is_tuned else figure)
    return _line([*_labels(sweep, number), *cells, sweep.row_ids[number]])


def _tuned_cell(value: object) -> str:
    return spreadsheet_text(cell_text(value_text(value)))


def _line(cells: Iterable[object]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerow(cells)
    return text.getvalue()


def _rows(text: str, sweep: Sweep) -> list[tuple[int, list[str]]]:
    """The line number and the cells of each row, in the order of this sweep's columns."""
    header = _header(sweep)
    lines = _filled_lines(_without_torn_row(text, sweep))
    line, found = next(lines, (1, header))
    order = _order(found, header)
    if order is None and not sweep.base.as_cut and _order(found, [*header, "wider"]):
        if not sweep.base.grow:
            raise _Foreign(
                f"line {line}: its rows are those of a truncated model, as its column wider shows, "
                "and they are not mixed with converged ones. To resume it, add --as-cut"
            )
        # Under --grow the rows have converged, and that column only repeats their figures.
        dropped = [name.casefold() for name in found].index("wider")
        lines = ((number, cells[:dropped] + cells[dropped + 1 :]) for number, cells in lines)
        order = _order(found[:dropped] + found[dropped + 1 :], header)
    if order is None and sweep.base.as_cut and _order([*found, "wider"], header):
        raise _Foreign(
            f"line {line}: its rows have converged, and they are not mixed with those of a "
            "truncated model. To resume it, leave --as-cut out"
        )
    if order is None:
        raise _Foreign(
            f"line {line}: it is from a different sweep, or its columns were changed. "
            f"This sweep has {','.join(header)}"
        )
    return [(line, _arranged(cells, order)) for line, cells in lines]


def _parse(text: str, sweep: Sweep) -> Finished:
    header = _header(sweep)
    rows = _rows(text, sweep)
    numbers = {row_id: number for number, row_id in enumerate(sweep.row_ids)}
    unknown = [cells for _, cells in rows if len(cells) == len(header) and cells[-1] not in numbers]
    if unknown:
        numbers |= earlier_ids(sweep, unknown)
    finished: Finished = {}
    for line, cells in rows:
        try:
            if len(cells) != len(header):
                raise _Foreign(f"it has {len(cells)} cells, and not {len(header)}")
            if (number := numbers.get(cells[-1])) is None:
                raise _Foreign(
                    "it is from a different sweep: the model, a setting, a policy's file or a "
                    "module that they import differs, or this grid lacks that row"
                )
            figures = _figures(cells, sweep, number)
            if number in finished and not is_complete(sweep, finished[number]):
                del finished[number]
            if finished.setdefault(number, figures) != figures:
                raise _Foreign("it repeats an earlier row_id with other figures")
        except _Foreign as error:
            raise _Foreign(f"line {line}: {error}") from None
    return finished


def _lacks_relative_gap(text: str, sweep: Sweep) -> bool:
    """Whether a table has the columns of a release that did not write that one."""
    own = _column_names(_line(_header(sweep)))
    return own - _column_names(text) - {"wider"} == {"relative_gap"}


def _parse_and_add_relative_gap(text: str, sweep: Sweep) -> Finished:
    columns = {column: name for column, name in sweep.figures.items() if name != "relative_gap"}
    finished: Finished = {}
    for number, figures in _parse(text, replace(sweep, figures=columns)).items():
        if row := with_relative_gap(sweep, {**dict.fromkeys(sweep.figures), **figures}):
            finished[number] = row
    return finished


def _order(found: Sequence[str], header: Sequence[str]) -> list[int] | None:
    """Where each column of `header` is among those `found`, if they are the same ones."""
    for spelling in (str, str.casefold):
        places = {spelling(name.lstrip("'")): place for place, name in enumerate(found)}
        order = [places.get(spelling(name.lstrip("'")), -1) for name in header]
        if sorted(order) == list(range(len(found))):
            return order
    return None


def _arranged(cells: list[str], order: list[int]) -> list[str]:
    """A row in the order of the header. Blank cells at its end may be missing, unlike its id."""
    if not order[-1] < len(cells) <= len(order):
        return cells
    return [cells[place] if place < len(cells) else "" for place in order]


def _without_torn_row(text: str, sweep: Sweep) -> str:
    """A full disk or a power cut can leave the beginning of a row at the end of the file."""
    whole, _, last = text.rpartition("\n")
    if not whole or not last or _ROW_ID.search(last):
        return text
    starts = (_line(_labels(sweep, number)).rstrip("\n") for number in range(len(sweep.rows)))
    return whole if any(s.startswith(last) or last.startswith(f"{s},") for s in starts) else text


def _filled_lines(text: str) -> Iterator[tuple[int, list[str]]]:
    """Numbered lines that are not blank, without their trailing blank cells."""
    text = re.sub(r"^sep=.(?=\n)", "", text)  # Excel's note of the separator.
    readings = header_readings(text.lstrip().partition("\n")[0])
    separator, _ = max(readings, key=lambda each: 0 if each[0] in "| " else len(each[1]))
    reader = split_rows(io.StringIO(text), separator)
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                yield reader.line_num, cells
    except csv.Error as error:
        raise _Foreign(f"line {reader.line_num}: it is not CSV ({error})") from None


def _figures(cells: Sequence[str], sweep: Sweep, number: int) -> RowFigures:
    labels = _labels(sweep, number)
    to_try = sweep.policies[sweep.rows[number].policy].to_try
    for cell, label in zip(cells, labels, strict=False):
        if not is_same(cell, label):
            raise _Foreign(f"it has {cell[:60]!r} where its row_id stands for {label}")
    figures: RowFigures = {}
    for name, cell in zip(sweep.figures, cells[len(labels) : -1], strict=True):
        meaning = sweep.figures[name]
        if meaning.startswith(TUNED):
            figures[name] = _tuned_value(cell, name, to_try.get(meaning.removeprefix(TUNED), ()))
            continue
        if meaning == ACTION:  # An apostrophe may guard it from spreadsheets.
            figures[name] = (cell[1:] if spreadsheet_text(cell[1:]) == cell else cell) or None
            continue
        if meaning == "at_end":
            figures[name] = cell or None
            continue
        if name == "feasible" and cell.lower() in ("true", "false"):
            figures[name] = cell.lower() == "true"
            continue
        figure = float(cell) if cell.lower() in ("inf", "-inf") else to_number(cell)
        if cell and figure is None:
            raise _Foreign(f"{name} is {cell[:60]!r}, and not a number such as 1234.5")
        figures[name] = int(cell) if cell.isascii() and cell.isdigit() else figure
    return figures


def _tuned_value(cell: str, column: str, tried: Sequence[Any]) -> Any:
    """The value that a cell stands for, among those `tried`."""
    if not cell:
        return None
    exact = [value for value in tried if _tuned_cell(value) == cell]
    alike = (value for value in tried if is_same(cell.casefold(), _tuned_cell(value).casefold()))
    for value in exact or alike:
        return value
    raise _Foreign(f"{column} is {cell[:60]!r}, which is no value of --tune for its policy")
