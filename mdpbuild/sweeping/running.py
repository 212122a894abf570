"""Running a sweep: into a list of rows, or into a file that keeps each row as it finishes."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, closing, nullcontext, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from mdpbuild._support.files import PathLike, located
from mdpbuild._support.numerals import to_integer
from mdpbuild._support.progress import track
from mdpbuild._support.text import plural
from mdpbuild.errors import InputError, warn
from mdpbuild.problems.parameters import read_value
from mdpbuild.sweeping.cluster import connect
from mdpbuild.sweeping.computing import Done, Runner, run_here
from mdpbuild.sweeping.local import run_locally
from mdpbuild.sweeping.locking import locked
from mdpbuild.sweeping.outputs import Outputs, prepared, write_outputs
from mdpbuild.sweeping.rows import ACTION, TUNED, RowFigures, Sweep
from mdpbuild.sweeping.table import (
    Finished,
    append_row,
    is_complete,
    read_table,
    with_stored_columns,
    write_table,
)
from mdpbuild.truncation.readings import rounded

_TABLE_DIGITS = 10
"""Nearly all rows of a truncated model converge to so many, so a column has one precision."""
_OTHER_KINDS = re.compile(r"\.(tex|md|html|json|xlsx?|parquet|mat|np[yz]|png|svg|pdf)", re.I)


def sweep_rows(
    grid: Sweep, jobs: int | None, scheduler: str | None, outputs: Outputs
) -> list[dict[str, Any]]:
    """The rows as dicts. Those that fail have an `error`, unless all do."""
    grid = prepared(grid.with_columns(["gap"]), outputs)
    done: dict[int, Done] = {}
    failures: dict[int, str] = {}
    is_here = jobs is None and scheduler is None
    workers = nullcontext(run_here) if is_here else runner(jobs, scheduler)
    with workers as run:
        _compute(grid, range(len(grid.rows)), run, done.__setitem__, failures)
    finished = {number: each.figures for number, each in done.items()}
    if failures:
        first = failure_text(grid, min(failures), failures[min(failures)])
        if not finished:
            raise InputError(first)
        warn(f"{plural(len(failures), 'row')} of {len(grid.rows):,} failed, such as {first}")
    write_outputs(grid, finished, outputs)
    return [
        {
            **dict(zip(grid.axis_columns, _typed(grid, number), strict=True)),
            "policy": row.policy,
            **(finished.get(number) or {**dict.fromkeys(grid.figures), "error": failures[number]}),
        }
        for number, row in enumerate(grid.rows)
    ]


def runner(jobs: int | None, scheduler: str | None) -> AbstractContextManager[Runner]:
    """What computes rows in other processes: on a cluster, or else on this machine."""
    if scheduler is None:
        processes = None if jobs is None else to_integer(jobs, "jobs", 1)
        return nullcontext(partial(run_locally, processes=processes))
    if jobs is not None:
        raise InputError("give --jobs for this machine or --scheduler for a cluster, not both")
    return connect(scheduler)


@dataclass(frozen=True)
class Summary:
    """`resumed` of the `finished` rows were in the file already. `failures` gives each cause."""

    finished: Finished
    resumed: int
    failures: dict[int, str]


def run_sweep(grid: Sweep, path: PathLike, run: Runner) -> Summary:
    """A row that fails is left out of the file, and so is tried again by the next run."""
    failures: dict[int, str] = {}
    place = Path(located(path))
    if _OTHER_KINDS.fullmatch(place.suffix) and not place.exists():
        raise InputError(
            f"{path}: a sweep writes CSV, so call it {place.stem}.csv. --plot draws a picture."
        )
    with locked(path):
        grid = with_stored_columns(path, grid)
        stored = read_table(path, grid)
        write_table(path, grid, stored)
        earlier = {number for number, figures in stored.items() if is_complete(grid, figures)}
        missing = [number for number in range(len(grid.rows)) if number not in earlier]
        digits: dict[int, int] = {}

        def keep(number: int, done: Done) -> None:
            if done.digits is not None:
                digits[number] = min(done.digits, _TABLE_DIGITS)
            append_row(path, grid, number, _rounded_row(grid, done.figures, digits.get(number)))

        _compute(grid, missing, run, keep, failures)
        finished = read_table(path, grid)  # Someone may have edited it meanwhile.
        for number in finished.keys() & digits.keys():
            finished[number] = _rounded_row(grid, finished[number], min(digits.values()))
        write_table(path, grid, finished)
    finished = {number: figures for number, figures in finished.items() if number not in failures}
    return Summary(finished, len(earlier), dict(sorted(failures.items())))


def failure_text(grid: Sweep, number: int, cause: str) -> str:
    point, policy = grid.rows[number]
    return f"{grid.place(point)}, policy {policy}: {cause.removeprefix(f'policy {policy}: ')}"


def _compute(
    grid: Sweep,
    numbers: Sequence[int],
    run: Runner,
    keep: Callable[[int, Done], None],
    failures: dict[int, str],
) -> None:
    try:
        with track("Sweeping", len(numbers)) as report, closing(run(grid, numbers)) as outcomes:
            for number, outcome in outcomes:
                if isinstance(outcome, str):
                    failures[number] = outcome
                else:
                    keep(number, outcome)
                report(1)
    except InputError as error:
        if not failures:
            raise
        last = failure_text(grid, *next(reversed(failures.items())))
        raise type(error)(f"{error} The last row that failed was {last}") from None


def _rounded_row(grid: Sweep, figures: RowFigures, digits: int | None) -> RowFigures:
    row = dict(figures)
    for column, figure in figures.items():
        is_choice = grid.figures[column] == ACTION or grid.figures[column].startswith(TUNED)
        if isinstance(figure, float) and not is_choice:
            row[column] = rounded(figure, digits)
    return row


def _typed(grid: Sweep, number: int) -> Iterator[Any]:
    """The row's value on each axis. Text is read as the family reads it."""
    for axis, value in zip(grid.axes, grid.values(number), strict=True):
        if isinstance(value, str) and axis in grid.parameter_axes:
            with suppress(InputError):
                value = read_value(value, grid.base.family.defaults.get(axis.key), axis.key)
        yield value
