"""Running jobs on the workers of a Dask scheduler."""

import logging
import re
from collections.abc import Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from functools import partial
from itertools import islice
from typing import Any

from mdpbuild.errors import InputError, describe, warn
from mdpbuild.offloading.sweeping.jobs import Job, Outcome, Outcomes, Runner, compute

CONNECT_SECONDS = 10

_ADDRESS = re.compile(r"((tcp|tls|ws|wss)://)?[^/\s]+:\d{1,5}")
_IN_FLIGHT = 2000


@contextmanager
def connect(address: str) -> Iterator[Runner]:
    if not _ADDRESS.fullmatch(address):
        raise InputError(f"--scheduler {address}: write it as tcp://HOST:PORT")
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            '--scheduler needs Dask, from the cluster extra: pip install "dask[distributed]"'
        ) from None
    for name in ("distributed", "distributed.client"):  # They log tracebacks of what we report.
        logging.getLogger(name).setLevel(logging.CRITICAL)
    try:
        client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except Exception as error:
        raise InputError(
            f"--scheduler {address}: no Dask scheduler answered ({describe(error)}). "
            "Start one with dask scheduler, or leave --scheduler out to run on this machine."
        ) from None
    with client:
        if not client.nthreads():
            warn(f"{address} has no workers yet, so the sweep waits. Start some with dask worker.")
        yield partial(_run, client, address)


def _run(client: Any, address: str, jobs: Iterable[Job]) -> Outcomes:
    from distributed import as_completed

    waiting, running = iter(jobs), as_completed(loop=client.loop)
    numbers: dict[str, int] = {}
    try:
        while True:
            for job in islice(waiting, _IN_FLIGHT - len(numbers)):
                future = client.submit(partial(compute, job), pure=False)
                numbers[future.key] = job.number
                running.add(future)
            if not numbers:
                return
            future = next(running)
            yield numbers.pop(future.key), _outcome(future)
    except (CancelledError, OSError, RuntimeError):
        raise InputError(
            f"--scheduler {address}: the connection was lost. "
            "The finished rows are saved, and the same command resumes the sweep."
        ) from None


def _outcome(future: Any) -> Outcome:
    """`compute` catches its errors, so one here means that a worker died or could not load it."""
    if future.status == "error":
        return describe(future.exception())
    return future.result()
