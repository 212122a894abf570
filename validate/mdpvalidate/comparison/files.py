"""Giving `--names` and `--layout` to whichever of two sources they fit."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

from mdpbuild.errors import InputError
from mdpbuild.formats.options import Names, OptionMismatch, to_names
from mdpbuild.mdp import MDP
from mdpbuild.model import Model
from mdpbuild.problems.problem import Problem
from mdpbuild.sources import to_problem


def with_reading(
    problems: Sequence[Problem], names: Names | str | None, layout: str | None, discount: Any
) -> list[Problem]:
    """Each option goes to the model files that it fits, and at least one must."""
    problems = [to_problem(problem, discount=discount) for problem in problems]
    names = to_names(names)
    if names:
        problems = _given_to_some(
            problems, "--names", lambda problem: to_problem(problem, names=names)
        )
    if layout is not None:
        problems = _given_to_some(
            problems, "--layout", lambda problem: to_problem(problem, layout=layout)
        )
    return problems


def _given_to_some(
    problems: list[Problem], flag: str, changed: Callable[[Problem], Problem]
) -> list[Problem]:
    """The problems, `changed` where the option `flag` fits their file."""
    refusal = InputError(f"{flag} applies to a model file, and neither source is one")
    results = []
    for problem in problems:
        result = changed(problem) if problem.family.is_file else problem
        misfit = None if result is problem else _misfit(result)
        if misfit:
            refusal = misfit
            result = problem
        results.append(result)
    if results == problems:
        raise refusal
    return results


def read_file(problem: Problem) -> Model | MDP:
    """The problem's model. A file is read on this first use, and so may be refused here."""
    return problem.model


def _misfit(problem: Problem) -> OptionMismatch | None:
    """Read the file. Any other error is left for later, as another option may yet mend it."""
    with suppress(InputError):
        try:
            read_file(problem)
        except OptionMismatch as error:
            return error
    return None
