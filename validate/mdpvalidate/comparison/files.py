"""Giving `--names` and `--layout` to whichever of two sources they fit."""

from collections.abc import Callable, Sequence
from contextlib import suppress

from mdpbuild.errors import InputError
from mdpbuild.formats.options import Misfit, Names, to_names
from mdpbuild.jobs.job import Job
from mdpbuild.sources import to_job


def with_reading(
    jobs: Sequence[Job], names: Names | str | None, layout: str | None, discount: object
) -> list[Job]:
    """Each option goes to the model files that it fits, and at least one must."""
    jobs = [to_job(job, discount=discount) for job in jobs]
    if names := to_names(names):
        jobs = _given_to_some(jobs, "--names", lambda job: to_job(job, names=names))
    if layout is not None:
        jobs = _given_to_some(jobs, "--layout", lambda job: to_job(job, layout=layout))
    return jobs


def _given_to_some(jobs: list[Job], flag: str, changed: Callable[[Job], Job]) -> list[Job]:
    refusal = InputError(f"{flag} applies to a model file, and neither source is one")
    results = []
    for job in jobs:
        result = changed(job) if job.family.is_file else job
        if result is not job and (misfit := _misfit(result)):
            refusal = misfit
            result = job
        results.append(result)
    if results == jobs:
        raise refusal
    return results


def _misfit(job: Job) -> Misfit | None:
    """Read the file. Any other error is left for later, as another option may yet mend it."""
    with suppress(InputError):
        try:
            job.model  # noqa: B018  It reads the file.
        except Misfit as error:
            return error
    return None
