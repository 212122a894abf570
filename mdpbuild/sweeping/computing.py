"""The work behind the rows of a sweep, here or on a worker."""

import pickle
from collections.abc import Callable, Generator, Sequence
from dataclasses import asdict, replace
from functools import lru_cache
from typing import NamedTuple

from mdpbuild._support.usercode import load_object, pickled
from mdpbuild.errors import InputError, describe
from mdpbuild.limits import Limits, current_limits, use_limits
from mdpbuild.policies.evaluation import Evaluator
from mdpbuild.policies.naming import unlabelled_policy
from mdpbuild.problems.family import family_of
from mdpbuild.problems.memory import Memory, remembering
from mdpbuild.sweeping.rows import RowFigures, Sweep


class Done(NamedTuple):
    """A row's figures and, if its model was truncated, how many of their digits have converged."""

    figures: RowFigures
    digits: int | None


Outcome = Done | str
"""A finished row, or why it failed."""

Outcomes = Generator[tuple[int, Outcome], None, None]
"""Outcomes as they finish, each after the number of its row. Closing it stops the work."""

Runner = Callable[[Sweep, Sequence[int]], Outcomes]


class _Computer:
    """Rows of one parameter setting that follow each other share its MDPs and its optimum."""

    def __init__(self, sweep: Sweep, limits: Limits) -> None:
        self._sweep = sweep
        self._limits = asdict(limits)
        self._memory = Memory()
        self._evaluators: dict[int, Evaluator] = {}

    def compute(self, number: int) -> Outcome:
        sweep = self._sweep
        name = sweep.rows[number].policy
        point = number // len(sweep.policies)
        try:
            with use_limits(**self._limits), remembering(self._memory):
                if point not in self._evaluators:
                    evaluator = Evaluator(sweep.problem(number), sweep.start(number))
                    self._evaluators = {point: evaluator}
                evaluator = self._evaluators[point]
                given = sweep.policies[name]
                policy = unlabelled_policy(given.policy, type(evaluator.instance), given.contents)
                result = evaluator.evaluation(replace(policy, name=name, to_try=given.to_try))
                return Done(sweep.figures_of(result), result._facts.truncation.get("digits"))
        except InputError as error:
            return str(error)
        except Exception as error:
            return describe(error)


def run_here(sweep: Sweep, numbers: Sequence[int]) -> Outcomes:
    """Compute the rows in this process."""
    computer = _Computer(sweep, current_limits())
    for number in numbers:
        yield number, computer.compute(number)


def packed(sweep: Sweep) -> bytes:
    """All that a worker needs. A family's `file.py` goes as its text, and is run there."""
    family = sweep.base.family
    base = sweep.base.changed(family=None if sweep.code else family)
    try:
        return pickled((replace(sweep, base=base), family.name, current_limits()))
    except Exception as error:
        raise InputError(
            f"the model or a policy cannot be sent to another process ({describe(error)}). "
            'Name it as "file.py:name", or leave jobs and scheduler out.'
        ) from None


def compute(parcel: bytes, number: int, keep: bool = True) -> Outcome:
    """One row of the sweep that was `packed` into `parcel`. Its MDP may be kept for the next."""
    try:
        unpack = _kept if keep else _unpacked
        return unpack(parcel).compute(number)
    except Exception as error:
        return f"its worker cannot load the sweep: {describe(error)}"


def _unpacked(parcel: bytes) -> _Computer:
    sweep, name, limits = pickle.loads(parcel)
    if sweep.code:
        family = family_of(name, load_object(name, sweep.code, is_model=True))
        sweep = replace(sweep, base=sweep.base.changed(family=family))
    return _Computer(sweep, limits)


_kept = lru_cache(maxsize=1)(_unpacked)
