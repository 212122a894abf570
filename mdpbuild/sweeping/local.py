"""Running rows in processes of this machine.

A process pool of the standard library fails as a whole, or hangs, when one worker dies. Here that
costs only the row that it was on. So it does with `pebble`, but that starts its workers by
`multiprocessing`. Unless they are forked, they run the user's script again, so that a plain call of
`sweep(..., jobs=2)` fails. And they compute on after their parent is killed.
"""

import threading
from collections.abc import Callable, Generator, Sequence
from typing import TypeVar

from mdpbuild._support.child import Child, ChildEnded, Link
from mdpbuild.limits import usable_cores
from mdpbuild.problems.family import Family
from mdpbuild.sweeping.computing import Outcomes, compute, packed
from mdpbuild.sweeping.rows import Sweep

T = TypeVar("T")

_POLL_SECONDS = 0.2


def run_locally(sweep: Sweep, numbers: Sequence[int], processes: int | None = None) -> Outcomes:
    """`processes` defaults to the cores that this process may use."""
    return in_processes(compute, packed(sweep), numbers, processes, sweep.base.family)


def in_processes(
    work: Callable[[bytes, int], T],
    parcel: bytes,
    numbers: Sequence[int],
    processes: int | None,
    family: Family,
) -> Generator[tuple[int, T | str], None, None]:
    """Each number as it finishes, with `work(parcel, number)` or with why its process died."""
    most = processes or usable_cores()
    waiting = list(reversed(numbers))
    busy: dict[Child, int] = {}
    news = threading.Event()
    directory = getattr(family.name, "directory", None)  # The model may have left it.
    try:
        while waiting or busy:
            while waiting and len(busy) < most:
                child = Child(_serve, directory, news.set)
                busy[child] = waiting.pop()
                child.send((work, parcel))
                child.send(busy[child])
            news.wait(_POLL_SECONDS)
            news.clear()
            for child, number in list(busy.items()):
                try:
                    outcome = child.receive(0)
                except TimeoutError:
                    continue
                except ChildEnded as ending:
                    del busy[child]
                    cause = str(ending)
                    if "signal" in cause:
                        cause += ". If memory ran out, use fewer --jobs."
                    yield number, cause
                    continue
                yield number, outcome
                if waiting:
                    busy[child] = waiting.pop()
                    child.send(busy[child])
                else:
                    del busy[child]
                    child.stop()
    finally:
        for child in busy:
            child.stop()


def _serve(link: Link) -> None:
    work, parcel = link.receive()
    while True:
        link.send(work(parcel, link.receive()))
