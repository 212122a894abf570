"""Running a sweep: skip the rows that its file has, and add each other one as it finishes."""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass

from mdpbuild._support.files import PathLike
from mdpbuild._support.progress import track
from mdpbuild.errors import InputError
from mdpbuild.offloading.sweeping.grid import Sweep
from mdpbuild.offloading.sweeping.jobs import Job, Runner
from mdpbuild.offloading.sweeping.table import (
    FIGURES,
    Finished,
    append_row,
    read_table,
    write_table,
)


@dataclass(frozen=True)
class Summary:
    """`resumed` of the `finished` rows were in the file already. `failures` gives each cause."""

    finished: Finished
    resumed: int
    failures: dict[int, str]


def run_sweep(sweep: Sweep, path: PathLike, run: Runner) -> Summary:
    """A row that fails is left out of the file, and so is tried again by the next run."""
    earlier = read_table(path, sweep)
    write_table(path, sweep, earlier)
    missing = [number for number in range(len(sweep.rows)) if number not in earlier]
    failures: dict[int, str] = {}

    with track("Sweeping", len(missing)) as report:

        def jobs() -> Iterator[Job]:
            for number in missing:
                try:
                    yield sweep.job(number)
                except InputError as error:
                    failures[number] = str(error)
                    report(1)

        with closing(run(jobs())) as outcomes:
            for number, outcome in outcomes:
                if isinstance(outcome, str):
                    failures[number] = outcome
                else:
                    figures = {name: getattr(outcome, name) for name in FIGURES}
                    append_row(path, sweep, number, figures)
                report(1)

    finished = read_table(path, sweep)  # Someone else may have written to it meanwhile.
    write_table(path, sweep, finished)
    return Summary(finished, len(earlier), dict(sorted(failures.items())))
