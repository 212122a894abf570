"""Numbers that stand for a model's actions, in a table whose author did not spell them out."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from mdpbuild._support.tables import Sheet
from mdpbuild.answers.actions import Written, read_action
from mdpbuild.errors import InputError, unwarned
from mdpbuild.matrices.labels import Label, entries_of, label_text
from mdpbuild.problems.building import build_problem
from mdpbuild.problems.problem import Problem
from mdpbuild.stepping import Stepper
from mdpbuild.truncation.builds import truncated_where_needed


class Numbered(Written):
    """The name of an action, for which a table gave the `number`."""

    number: int


class ActionNumbers:
    """Where no action of a model is a number, 0 stands for its first action, 1 for the next, etc.

    The `sheet` gets a note that says which is which.
    """

    def __init__(self, sheet: Sheet) -> None:
        self._sheet = sheet
        self._names: dict[Any, list[str]] = {}

    def named(self, action: Any, problem: Problem) -> Any:
        """The name of the action that a cell numbers. Any other cell stays as it is."""
        if not isinstance(action, Written):
            return action
        number = read_action(action)
        if not isinstance(number, int):
            return action
        if problem.parameters not in self._names:
            self._names[problem.parameters] = _numbered_names(problem)
        names = self._names[problem.parameters]
        if not 0 <= number < len(names):
            return action
        self._sheet.note(f"Its actions were read as numbers from 0 for: {', '.join(names):.200}.")
        name = Numbered(names[number])
        name.number = number
        return name


def _numbered_names(problem: Problem) -> list[str]:
    """The names of all actions in the model's order, or none if a number could be one of them."""
    # A golden file may come without its model. A model's own errors are reported when it is built.
    with suppress(InputError), unwarned():
        if not _starts_with_a_number(problem):
            actions = truncated_where_needed(problem, (), build_problem).actions
            if not _has_a_number(actions):
                return [label_text(action) for action in actions]
    return []


def _starts_with_a_number(problem: Problem) -> bool:
    """Whether an action of the start is a number, which saves building the model to find out."""
    with suppress(Exception):  # Then the builder decides, or says what is wrong with the model.
        return _has_a_number(Stepper(problem.model).actions(problem.start))
    return False


def _has_a_number(actions: Sequence[Label]) -> bool:
    """Whether any action is written as a lone number, as 2, "2" and (2,) may be."""
    lone = [entries[0] for entries in map(entries_of, actions) if len(entries) == 1]
    return any(isinstance(read_action(label_text(each)), int | float) for each in lone)
