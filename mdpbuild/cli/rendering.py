"""Plain text and JSON on stdout."""

import json
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from typing import TYPE_CHECKING, Any

import click

from mdpbuild._support.numerals import Horizon
from mdpbuild.matrices.labels import shown_json

if TYPE_CHECKING:
    from mdpbuild.jobs.job import Job
    from mdpbuild.mdp import MDP


@contextmanager
def quietly() -> Iterator[None]:
    """Send what users' code prints to stderr, so that it does not spoil the command's output."""
    with redirect_stdout(sys.stderr):
        yield


def print_json(document: Any) -> None:
    click.echo(json.dumps(document, allow_nan=False, default=shown_json))


def json_horizon(horizon: Horizon) -> int | str:
    """JSON has no infinity, so an infinite horizon is "inf", as in a scenario."""
    return horizon if isinstance(horizon, int) else "inf"


def stop_line(stopped_at: int, error_bound: float) -> str:
    return (
        f"Stopped at stage {stopped_at:,}, which adds a certified error of at most "
        f"{error_bound:.1e}."
    )


def truncation_of(job: "Job", mdp: "MDP") -> str:
    """What a report calls the way in which the model was made finite."""
    if job.within:
        return "within"
    return "closed" if mdp.reach is None else "depth"
