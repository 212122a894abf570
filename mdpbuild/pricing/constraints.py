"""Reading a constraint, such as `tx <= 0.3`."""

import math
import re
from collections.abc import Iterable
from typing import Any, NamedTuple

from mdpbuild._support.numerals import to_fraction
from mdpbuild._support.text import number
from mdpbuild.errors import InputError, LimitError, suggestion
from mdpbuild.matrices.labels import is_number
from mdpbuild.model import AMOUNT
from mdpbuild.problems.problem import Problem

_FORM = re.compile(r"(.+?)(<=|>=)([^<>=]+)")
_ROUNDING = 1e-9


class Infeasible(InputError):
    """No policy meets the bounds."""


class NoPolicy(LimitError):
    """No single policy was found that attains the constrained optimum."""


class Constraint(NamedTuple):
    """The count `name` is at most `bound` or, with a `sign` of -1, at least that."""

    name: str
    sign: int
    bound: float

    def __str__(self) -> str:
        return f"{self.name} {'<=' if self.sign > 0 else '>='} {number(self.bound, 9)}"

    def is_met(self, count: float, gross: float = 0) -> bool:
        """`gross` is what the count would be if nothing in it cancelled."""
        return self.sign * (count - self.bound) <= _ROUNDING * max(abs(self.bound), gross)


def to_texts(given: object) -> tuple[str, ...]:
    texts: list[Any] = [given]
    if isinstance(given, Iterable) and not isinstance(given, str):
        texts = list(given)
    if not all(isinstance(each, str) for each in texts):
        raise InputError(f'subject_to is a list of texts such as "tx <= 0.3", not {given!r:.60}')
    return tuple(texts)


def constraints_of(problem: Problem) -> tuple[Constraint, ...]:
    found = []
    for text in problem.subject_to:
        try:
            found.append(_read(text, problem))
        except InputError as error:
            raise error.at(f"--subject-to {text[:60]!r}") from None
    if found and problem.probability and problem.require_horizon() == math.inf:
        raise InputError(
            "--subject-to at an infinite horizon is for policies that are sure to reach the goal, "
            "so it does not go with --probability. Give a finite horizon."
        )
    return tuple(found)


def _read(text: str, problem: Problem) -> Constraint:
    match = _FORM.fullmatch(text.replace("≤", "<=").replace("≥", ">="))
    if not match:
        raise InputError("write a count's name, <= or >=, and a bound, as in tx <= 0.3")
    name, relation, written = (part.strip() for part in match.groups())
    names = [each for each in problem.model.weights if each != AMOUNT]
    if name not in names:
        if names:
            hint = suggestion(name, names)
        elif problem.family.is_file:
            hint = "It has no other reward model or column of numbers, which would be one."
        else:
            hint = (
                f"It has no named counts. Declare one with weights={{{name!r}: 0}}, and give each "
                f"outcome's cost or reward as a dict, such as {{{AMOUNT!r}: 3, {name!r}: 1}}."
            )
        raise InputError(f"the model has no count {name!r}. {hint}")
    bound: object = written
    if written.isidentifier():
        bound = getattr(problem.parameters, problem.family.key(written), None)
        if not is_number(bound):
            raise InputError(f"the parameter {written} is {bound!r:.40}, and not a number")
    return Constraint(name, 1 if relation == "<=" else -1, float(to_fraction(bound, "the bound")))
