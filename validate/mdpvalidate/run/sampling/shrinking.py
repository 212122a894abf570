"""Looking for a counterexample with a shorter horizon or a smaller state."""

from bisect import bisect_left
from collections.abc import Iterator

from mdpbuild._support.numerals import Horizon
from mdpbuild.matrices.labels import Label
from mdpvalidate.reference.one_stage import size_of
from mdpvalidate.run.findings import Finding
from mdpvalidate.run.sampling.equation import EquationTest, Failure

_MOST_ROUNDS = 100
_TRIED_AT_ONCE = 12


def shrink(test: EquationTest, check: str) -> Iterator[Finding]:
    """Judge states near the smallest failure of a check, until a round finds no smaller one."""
    selection = test.selection
    by_size = sorted(filter(selection.is_wanted, selection.depths), key=size_of)
    for _ in range(_MOST_ROUNDS):
        failure = test.failures[check]
        for successor in failure.successors:
            selection.depths.setdefault(successor, selection.depths.get(failure.state, 0) + 1)
        for horizon, states in _tries(test, failure, by_size).items():
            untried = [
                state
                for state in dict.fromkeys(states)
                if horizon <= selection.longest_horizon(state)
                and horizon not in test.judged.get(state, ())
            ]
            # An earlier try of this round may have failed at a shorter horizon already.
            if untried and horizon <= test.failures[check].horizon:
                yield from test.judge_if_time(untried, horizon)
        if test.failures[check] is failure:
            return


def _tries(
    test: EquationTest, failure: Failure, by_size: list[Label]
) -> dict[Horizon, list[Label]]:
    """Shorter horizons first, and then smaller states among the successors and the walks."""
    selection = test.selection
    near = [s for s in failure.successors if size_of(s) < failure.size and selection.is_wanted(s)]
    near.sort(key=size_of)
    smaller = by_size[: bisect_left(by_size, failure.size, key=size_of)]
    untried = [state for state in smaller if failure.horizon not in test.judged.get(state, ())]
    stride = len(untried) // _TRIED_AT_ONCE + 1

    tries: dict[Horizon, list[Label]] = {}
    if not selection.has_one_horizon:
        for horizon in (1, failure.horizon // 2, failure.horizon - 1):
            if horizon:
                tries[horizon] = [failure.state, *near[:_TRIED_AT_ONCE]]
    tries[failure.horizon] = [*near[: 4 * _TRIED_AT_ONCE], *untried[::-stride]]
    return tries
