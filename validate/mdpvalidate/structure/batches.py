"""Working through the parameter settings of a search, in this process or in several.

The report must not depend on the number of processes. But each setting starts from the boxes and
the policy of the one before, and that shows in the last digits and in the box that a report names.
So the settings are always split into the same batches, each batch starts from what the first
setting has shown, and the summaries of the batches are added up in order.
"""

import pickle
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from copy import deepcopy
from dataclasses import asdict, replace
from functools import lru_cache
from typing import Any, TypeVar

from mdpbuild._support.usercode import is_reference, load_object, pickled
from mdpbuild.limits import Limits, current_limits, use_limits
from mdpbuild.problems.family import family_of
from mdpbuild.problems.grid import point_name
from mdpbuild.problems.memory import Memory, remembering
from mdpbuild.problems.problem import Problem
from mdpbuild.sweeping.local import in_processes
from mdpvalidate.structure.across import varied_axis
from mdpvalidate.structure.parsing import to_claim
from mdpvalidate.structure.results import StructureReport
from mdpvalidate.structure.search import Search
from mdpvalidate.structure.searching import structure_findings
from mdpvalidate.structure.summary import StructureSummary, summarize_claims
from mdpvalidate.structure.users import UserClaim

SearchMaker = Callable[[Problem], Search]
"""Sets up a search, without its claims, for a problem that another process has loaded anew."""

T = TypeVar("T")
Work = Callable[[Search, range, Memory], Iterator[T]]
"""Examines one batch, and leaves the memory as it is. It can be sent to another process."""

_FEWEST_BATCHES = 8
_LONGEST_BATCH = 16
"""Long batches gain most from their earlier settings, and short ones share the work more evenly."""

_SECONDS_TO_START = 1.0
"""About the time that a new process takes to import the libraries."""


def run_search(search: Search, make_search: SearchMaker, processes: int) -> StructureReport:
    """Test the claims at all parameter settings, in at most so many `processes`."""
    count = len(search.points)
    leading = range(count if _must_stay_together(search) else 1)
    began = time.monotonic()
    memory = Memory()
    with remembering(memory):
        total = summarize_claims(structure_findings(search, leading))
    if search.is_survey:
        search = with_claims(search, total.claim_names)

    others = range(len(leading), count)
    spent = time.monotonic() - began
    for summary in in_batches(search, make_search, memory, others, processes, _summary_of, spent):
        total.merge(summary)
    return total.report(search, [point_name(problem, search.axes) for problem in search.points])


def in_batches(
    search: Search,
    make_search: SearchMaker,
    memory: Memory,
    numbers: range,
    processes: int,
    work: Work[T],
    seconds_of_first: float = 0,
) -> Iterator[T]:
    """What `work` yields for each batch of the settings with those `numbers`, in order."""
    began = time.monotonic() - seconds_of_first
    seconds_per_point = seconds_of_first
    if _calls_user_code(search):
        processes = 1
    batches = _batches(numbers.start, numbers.stop)
    for done, batch in enumerate(batches):
        now = time.monotonic()
        # The time of the first settings includes imports, so it predicts too much. Waiting until
        # the run has taken as long as a start would take keeps short runs in this process.
        is_long = now - began >= _SECONDS_TO_START
        is_long &= seconds_per_point * (numbers.stop - batch.start) >= 2 * _SECONDS_TO_START
        if is_long and min(processes, len(batches) - done) > 1:
            yield from _shared_out(search, make_search, memory, batches[done:], processes, work)
            return
        yield from work(search, batch, memory)
        seconds_per_point = (time.monotonic() - now) / len(batch)


def _calls_user_code(search: Search) -> bool:
    return callable(search.where) or any(isinstance(claim, UserClaim) for claim in search.claims)


def _must_stay_together(search: Search) -> bool:
    """Whether all settings must be examined in order, in this process.

    A claim across a parameter needs their solutions side by side. A user's function may remember
    what it saw at earlier ones.
    """
    if _calls_user_code(search):
        return True
    names = [name for claim in search.claims for name in claim.variables]
    return any(varied_axis(name, search.points[0], search.axes) for name in names)


def with_claims(search: Search, names: Sequence[str]) -> Search:
    return replace(search, claims=[to_claim(name, search.named_claims) for name in names])


def _batches(first: int, count: int) -> list[range]:
    length = min(max(count // _FEWEST_BATCHES, 1), _LONGEST_BATCH)
    return [range(start, min(start + length, count)) for start in range(first, count, length)]


def _summary_of(search: Search, batch: range, memory: Memory) -> Iterator[StructureSummary]:
    with remembering(deepcopy(memory)):
        summary = summarize_claims(structure_findings(search, batch))
    yield summary


def _shared_out(
    search: Search,
    make_search: SearchMaker,
    memory: Memory,
    batches: Sequence[range],
    processes: int,
    work: Work[T],
) -> Iterator[T]:
    """The results of the batches in order, from other processes.

    A batch that fails there for any reason is done again here. If the cause is in the user's input,
    that raises the very error which a run in one process meets first.
    """
    family = search.setup.subject.problem.family
    try:
        parcel = _pack(search, make_search, memory, batches, work)
    except Exception:  # The model holds something that cannot be sent, such as an open file.
        for batch in batches:
            yield from work(search, batch, memory)
        return

    replies: dict[int, bytes | str | None] = {}
    with closing(in_processes(_work, parcel, range(len(batches)), processes, family)) as arriving:
        for number, batch in enumerate(batches):
            while number not in replies:
                replies.update([next(arriving)])
            reply = replies.pop(number)
            if isinstance(reply, bytes):
                results, caught = pickle.loads(reply)
                for warning in caught:
                    warnings.warn(warning, stacklevel=1)
                yield from results
            else:
                yield from work(search, batch, memory)


def _pack(
    search: Search,
    make_search: SearchMaker,
    memory: Memory,
    batches: Sequence[range],
    work: Work[T],
) -> bytes:
    """All that another process needs. It loads a model's `file.py:name` for itself."""
    problem = search.setup.subject.problem
    name = problem.family.name
    if problem.family.files and is_reference(name):
        problem = problem.changed(family=None)
    claims = [claim.name for claim in search.claims]
    return pickled((problem, name, make_search, claims, memory, batches, work, current_limits()))


@lru_cache(maxsize=1)
def _unpack(parcel: bytes) -> tuple[Search, Memory, Sequence[range], Work[Any], Limits]:
    problem, name, make_search, claims, memory, batches, work, limits = pickle.loads(parcel)
    if problem.family is None:
        problem = problem.changed(family=family_of(name, load_object(name, is_model=True)))
    return with_claims(make_search(problem), claims), memory, batches, work, limits


def _work(parcel: bytes, number: int) -> bytes | None:
    """What another process runs: one batch's results with its warnings, or None if it fails."""
    try:
        search, memory, batches, work, limits = _unpack(parcel)
        with use_limits(**asdict(limits)), warnings.catch_warnings(record=True) as caught:
            results = list(work(search, batches[number], memory))
        return pickled((results, [each.message for each in caught]))
    except Exception:
        return None
