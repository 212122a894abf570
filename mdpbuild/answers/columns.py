"""How a table names a model's states and parameters, in reading and in writing."""

import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from fractions import Fraction
from functools import cached_property
from typing import Any

from mdpbuild._support.cells import to_setting, unguarded, whole_text
from mdpbuild._support.files import spreadsheet_text
from mdpbuild._support.numerals import Horizon, to_integer
from mdpbuild.answers.actions import Written
from mdpbuild.errors import InputError, unwarned
from mdpbuild.limits import use_limits
from mdpbuild.matrices.labels import Label, entries_of, label_text, parse_state, without_numpy
from mdpbuild.matrices.states import States
from mdpbuild.mdp import MDP
from mdpbuild.problems.building import build_problem
from mdpbuild.problems.parameters import has_text_form, value_text
from mdpbuild.problems.problem import Problem
from mdpbuild.truncation.builds import truncated_where_needed

ANSWER_ROLES = ("state", "horizon", "value", "action", "average")

# What the role of a state's variable, or of a parameter, starts with. A header may say it too.
ENTRY = "state:"
PARAMETER = "parameter:"

# What could be a whole number as a program or a spreadsheet writes it: 3, 3.0, 3e0 or 1 000.
_WHOLE = re.compile(r"[-+\d.,eE]*\d[.,]?|-?[1-9]\d{0,2}(['\s]\d{3})+")
_SPELT_STATES = 20_000  # The states of a larger model must be spelt as the model spells them.


def folded(name: str) -> str:
    """A name without what people vary in it: case, spaces, underscores, braces and quotes."""
    return re.sub(r"[\s_{}'\"]", "", name).casefold()


class Columns:
    """The columns of a plain model: its variables and its parameters, by their own names.

    `sample` holds a state or more. `problem` has what the columns leave out.
    """

    answers: Sequence[str] = ("value", "action", "average")
    """The roles of the answers that are read, of which a table needs one."""

    judged: Sequence[str] = ("value", "action")
    """The answers that the check would judge.

    If a table lacks one and has a column that is not understood, it is refused: that column may
    hold the answer, and to ignore it could pass a wrong solver.
    """

    holds_indices = False
    """Whether the values are Whittle or Gittins indices."""

    reads_parameters = True
    """Whether columns of parameters say which setting a row is for. If not, they are ignored."""

    variables: Sequence[str] = ()

    rows_define_model = False
    """Whether no model was named, so that each row's parameters and state must describe one.

    Then nothing can be built before the rows are read. Only offloading scenarios allow this.
    """

    def __init__(self, problem: Problem, sample: States) -> None:
        self.problem = problem
        self.variables = sample.variables
        self._sample = sample
        self._like = sample[0]  # Cells are parsed to the form of this state.
        self._variables = () if sample.variables == ("state",) else sample.variables

        values = {**vars(problem.parameters), "discount": None}
        keys = [
            key for key in ("discount", *vars(problem.parameters)) if has_text_form(values[key])
        ]
        self._roles = {self._written(key, PARAMETER): PARAMETER + key for key in keys}
        self._roles |= {self._written(name, ENTRY): ENTRY + name for name in self._variables}
        # A header may always use the prefixed form, as in `state:x`.
        self._roles |= {role: role for role in list(self._roles.values())}
        # A name may be spelt loosely only if that cannot mean another one, as `t` could mean `T`.
        counts = Counter(map(folded, self._roles))
        self._loose_roles = {
            folded(name): role for name, role in self._roles.items() if counts[folded(name)] == 1
        }

    def _written(self, name: str, prefix: str) -> str:
        """The header of a variable or a parameter. It needs its prefix if the name is taken."""
        is_taken = folded(name) in ANSWER_ROLES or (prefix == PARAMETER and name in self._variables)
        return prefix + name if is_taken else name

    @property
    def example(self) -> str:
        """Says which columns a header needs."""
        names = [self._written(name, ENTRY) for name in self._variables]
        state = f"{', '.join(names)} or state" if names else "state"
        header = ",".join([*(names or ["state"]), "horizon", self.answers[0]])
        return f"{state}, and {' or '.join(self.answers[:2])}, as in {header}"

    @property
    def settings(self) -> set[str]:
        """The keys of what the user has set."""
        own = [key for key in ("horizon", "discount") if getattr(self.problem, key) is not None]
        return {*own, *dict(self.problem.changes)}

    def lacking(self, present: Collection[str]) -> list[str]:
        """The judged answers that are not `present`, though the user has not said so."""
        judged = ["value"] if self.holds_indices else self.judged
        return [
            role
            for role in judged
            if role in self.answers and role not in present and self.problem.names.get(role) != ""
        ]

    def role(self, name: str) -> str | None:
        """What a column holds, if it is named after a variable or a parameter."""
        return self._roles.get(name) or self._loose_roles.get(folded(name))

    def roles(self, names: Sequence[str]) -> list[str]:
        """The `role` of each name in a header, or "".

        A column with a variable's exact name gets its role if several columns fit, as `t` and `T`
        do, or if nothing else in the header gives that part of the state.
        """
        own = {ENTRY + name: name for name in self.variables if name != "state"}
        roles = [self.role(name) or "" for name in names]
        for role, name in own.items():
            is_free = role not in roles and "state" not in map(folded, names)
            if name in names and (is_free or roles.count(role) > 1):
                roles = ["" if each == role else each for each in roles]
                roles[names.index(name)] = role
        return roles

    def arrange(self, roles: Sequence[str]) -> list[str]:
        """The roles of the state's entries in order, given all roles in a header.

        The list is empty if the whole state is in one column, called `state`.
        """
        wanted = [ENTRY + name for name in self._variables]
        lacking = [role for role in wanted if role not in roles]
        if lacking and "state" not in roles:
            raise InputError(f"the column {lacking[0].removeprefix(ENTRY)} is missing")
        return [] if lacking else wanted

    def default_horizon(self, problem: Problem) -> Horizon:
        if problem.horizon is None and problem.model.horizon is None:
            raise InputError("it has no horizon. Add such a column, or give --horizon.")
        return problem.require_horizon()

    def problem_of_row(self, settings: Mapping[str, str], state_cells: Sequence[str]) -> Problem:
        """The problem at a row's parameter setting. `settings` has the cell of each parameter."""
        known = vars(self.problem.parameters)
        changes = []
        for key, cell in settings.items():
            value = known.get(key, 1)  # Only the discount is not among them.
            text = unguarded(cell)
            is_number = isinstance(value, int | float | Fraction) and not isinstance(value, bool)
            if cell and text != value_text(value):
                changes.append((key, to_setting(text, value) if is_number else text))
        return self.problem.at(changes)

    def final_problem(self, problem: Problem, longest: Horizon) -> Problem:
        """`problem`, now that its rows are known to go up to the horizon `longest`."""
        return problem

    def state(self, cells: Sequence[str], problem: Problem) -> Label:
        """A state from the cells of its variables, or from one cell."""
        cells = [unguarded(without_numpy(cell)) for cell in cells]
        if self._sample.vectors is None or not all(map(_WHOLE.fullmatch, cells)):
            # Text may be spelt otherwise than the model spells it, so it is looked up.
            with suppress(InputError):
                state = self._parsed(cells)
                if self._sample.vectors is not None and _is_whole(state):
                    return state
            known = self._known.get(tuple(cells), self._known.get(_words(cells)))
            if known is not None:
                return known
        state = self._parsed(cells)
        # The states of a model file may also be given by their numbers.
        is_number = isinstance(state, int) and isinstance(self._like, tuple)
        return problem.state(state) if is_number and problem.family.is_file else state

    def is_word(self, cell: str) -> bool:
        """Whether a cell is the text of a state, however much it looks like a comment."""
        if cell.strip()[:1] not in "#%":
            return _words([cell]) in self._known
        return self._sample.vectors is None and (cell.strip(),) in self._known

    @cached_property
    def _known(self) -> dict[tuple[str, ...], Label | None]:
        """The states that hold text, looked up by their exact cells or by their `_words`.

        Words that two states share give None.
        """
        states = self._sample
        if len(states) == 1:  # Only the start is known, so the others must be built.
            with suppress(InputError), unwarned(), use_limits(max_states=_SPELT_STATES):
                states = truncated_where_needed(self.problem, (), build_problem).states
        found: dict[tuple[str, ...], Label | None] = {}
        if states.vectors is not None:
            return found
        for state in states:
            words = _words([label_text(state)])
            found[words] = None if words in found else state
            found[tuple(map(label_text, states.cells(state)))] = state
            found[(label_text(state),)] = state
        return found

    def built(self, settings: Mapping[str, str]) -> MDP:
        """The MDP whose states an array is about, if it does not list them."""
        return truncated_where_needed(self.problem_of_row(settings, []), (), build_problem)

    def _parsed(self, cells: Sequence[str]) -> Label:
        like = entries_of(self._like)
        if len(cells) == len(like) and isinstance(self._like, tuple) and len(like) > 1:
            return tuple(map(_entry, cells, like))
        if len(cells) != 1:
            raise InputError(f"the state ({','.join(cells):.60}) does not have {len(like)} entries")
        state = _entry(cells[0], self._like)
        is_tuple = isinstance(state, tuple) and len(state) == len(like)
        return tuple(map(_entry, map(label_text, state), like)) if is_tuple else state

    def states(self, labels: Sequence[Label], problem: Problem) -> States:
        return States.from_labels(labels)

    def action(self, cell: str) -> Any:
        return Written(unguarded(cell)) if cell.strip() else None

    def advice(self, parameters: Any) -> list[str]:
        """What to tell the author of a table that fails at these parameters."""
        return []

    def header(self, problems: Sequence[Problem]) -> list[str]:
        """The columns of parameters and states, in a table about `problems`."""
        names = [self._written(name, ENTRY) for name in self._variables] or ["state"]
        return [*(self._written(key, PARAMETER) for key in _settings(problems[0])), *names]

    def rows(self, problem: Problem, states: States, header: Sequence[str]) -> list[list[Any]]:
        """The cells under `header` for each of `states`."""
        settings = [*_settings(problem).values()]
        cells = (self._sample.cells(state) if self._variables else [state] for state in states)
        return [[*settings, *(spreadsheet_text(label_text(each)) for each in row)] for row in cells]


def _settings(problem: Problem) -> dict[str, str]:
    """A fraction is written as a decimal, which any program can read."""
    return {
        key: spreadsheet_text(value_text(float(value) if isinstance(value, Fraction) else value))
        for key, value in vars(problem.parameters).items()
        if has_text_form(value)
    }


def _entry(cell: str, like: object) -> Any:
    """Where the model has a whole number, `3.0` and `3e0` are read as 3, and `TRUE` as 1."""
    if isinstance(like, int) and _WHOLE.fullmatch(cell):
        return to_integer(whole_text(cell, "state entry"), "each entry of a state")
    if isinstance(like, int) and cell.lower() in ("true", "false"):
        return int(cell.lower() == "true")
    return parse_state(cell, like)


def _is_whole(state: Label) -> bool:
    return all(isinstance(entry, int) for entry in entries_of(state))


def _words(cells: Sequence[str]) -> tuple[str, ...]:
    """What is left of a state's cells without brackets, quotes, letter case and a number's `.0`."""
    words = re.findall(r"[^\s,;()\[\]'\"]+", " ".join(cells).casefold())
    # The empty first entry keeps these keys apart from those of exact cells, in `Columns._known`.
    return ("", *(re.sub(r"^(-?\d+)\.0*$", r"\1", word) for word in words))
