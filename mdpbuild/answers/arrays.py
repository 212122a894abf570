"""Laying out named arrays as a table: which state and which horizon each cell is about.

Arrays list their states beside them, are indexed by the states, or follow the model's own order.
A further axis, first or last, runs through the horizons.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from mdpbuild._support.numerals import Horizon
from mdpbuild._support.tables import Sheet
from mdpbuild._support.text import plural
from mdpbuild.answers.array_roles import find_roles, holds_an_export
from mdpbuild.answers.columns import ENTRY, PARAMETER, Columns
from mdpbuild.answers.indexing import index_shape, indexed, listed, squeezed
from mdpbuild.answers.naming import unread_answer
from mdpbuild.answers.sheets import BuiltState, cell_text, value_cell
from mdpbuild.errors import InputError
from mdpbuild.limits import count, require_memory
from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.labels import is_number
from mdpbuild.mdp import MDP

Take = Callable[[Array], Array | None]
"""Reshapes an array whose last axis has the horizons, so that it has one row for each state.

It gives None if the other axes do not fit the states.
"""

_BYTES_PER_ANSWER = 200


def array_rows(
    sheet: Sheet, given: Mapping[str, Array | None], columns: Columns, first_action: int
) -> Iterator[list[Any]]:
    """The rows of the table that the `given` arrays make. The `sheet` gets its header and notes.

    Where a model's actions are words, numbers stand for them in turn, from `first_action`.
    """
    return _Layout(sheet, given, columns).rows(first_action)


class _Layout:
    """The arrays of one file, by their roles.

    The lead is the first of the values, the actions and the averages that the file has. Its shape
    decides the layout, which the other arrays must fit.
    """

    def __init__(self, sheet: Sheet, given: Mapping[str, Array | None], columns: Columns) -> None:
        self._sheet = sheet
        self._given = given
        self._columns = columns
        self._names = find_roles(given, columns)
        self._arrays: dict[str, Any] = {role: given[name] for role, name in self._names.items()}

        answers = [role for role in ("value", "action", "average") if role in self._arrays]
        if not set(answers) & set(columns.answers):
            usual = "V, value or policy" if "value" in columns.answers else "policy"
            raise InputError(
                f"it has no array of numbers called {usual}, only "
                f"{', '.join(given)[:200] or 'nothing'}. Name another with --names "
                f"{columns.answers[0]}=... A struct or a table of MATLAB is not read: save its "
                "fields as variables."
            )
        self._lead = answers[0]
        actions = self._arrays.get("action")
        if actions is not None and actions.dtype.kind == "f" and np.isnan(actions).all():
            raise InputError(f"every action in {self._names['action']} is NaN")

    @cached_property
    def _mdp(self) -> MDP:
        settings = {
            role.removeprefix(PARAMETER): cell_text(array.flat[0])
            for role, array in self._arrays.items()
            if role.startswith(PARAMETER) and array.size == 1
        }
        if self._columns.rows_define_model:
            raise InputError("it does not list its states, so name the model that it is about")
        return self._columns.built(settings)

    def rows(self, first_action: int) -> Iterator[list[Any]]:
        states, take = self._listed_states() or self._built_states()
        axis, answers = self._with_horizons(take)
        require_memory(_BYTES_PER_ANSWER * answers.size, f"checking {count(answers.size)} answers")

        # Each role's cells broadcast to the shape of the answers, which is states by horizons.
        cells = {role: np.asarray(each)[:, None] for role, each in states.items()}
        cells[self._lead] = answers
        if axis is not None:
            cells["horizon"] = self._horizons(answers, axis)[None, :]
        for role, array in self._arrays.items():
            if role not in cells:
                column = self._column(role, array, take, axis)
                if column is not None:
                    cells[role] = column
        if "action" in cells:
            if axis is not None:
                cells["action"] = self._at_decisions(cells["action"], cells["horizon"][0])
            cells["action"] = self._as_actions(cells["action"], first_action)
        self._note_ignored(cells, len(answers))

        self._sheet.names = [self._column_name(role) for role in cells]
        # A row's number tells the user something only if the file lists one state for each answer.
        lists_states = "state" not in states or "state" in self._arrays
        self._sheet.unit = "row" if lists_states and axis is None else ""
        return _rows(cells, answers.shape)

    def _horizons(self, values: Array, axis: int) -> Array:
        """The horizon of each column of `values`. The terminal values stand at the horizon 0."""
        longest = values.shape[1] - 1
        self._require_horizon(longest)
        horizons = np.arange(longest + 1)
        if not self._is_terminal(values[:, 0]):
            horizons = horizons[::-1]
        self._sheet.note(
            f"Its {'last' if axis else 'first'} axis was read as the horizons {horizons[0]:,} to "
            f"{horizons[-1]:,}, since the terminal values stand at that end."
        )
        return horizons

    def _column_name(self, role: str) -> str:
        """A name by which a header is sure to find the role."""
        if not role.startswith((ENTRY, PARAMETER)):
            return role
        spellings = [self._names[role], *self._columns.problem.names]
        return next(each for each in spellings if self._columns.role(each) == role)

    def _model_horizon(self) -> Horizon | None:
        """The horizon that the model or the user states, if any."""
        if self._columns.rows_define_model:
            return None
        problem = self._columns.problem
        if self._mdp.horizon == math.inf and problem.horizon is None and not problem.goal:
            # It may be only the default of a discounted model, which binds no solver.
            return problem.family.without_discount().make(problem.parameters).horizon
        return self._mdp.horizon

    def _require_horizon(self, last: int) -> None:
        """Refuse an axis of horizons that does not end at the stated horizon.

        A solver that runs one step too few has right values all along it, and would pass.
        """
        stated = self._arrays.get("horizon")
        horizon = self._model_horizon()
        if stated is not None and stated.size == 1 and stated.dtype.kind in "fiu":
            horizon = stated.item()
        if horizon not in (None, last):
            raise InputError(
                f"its values run through the horizons 0 to {last:,}, but the horizon is "
                f"{cell_text(horizon)}. If the solver was meant to run "
                f"{plural(last, 'time step')}, give --horizon {last}."
            )

    def _listed_states(self) -> tuple[dict[str, Array], Take] | None:
        """The states that the file lists, by role, and how to match answers to them, or None.

        Either each variable has an array of its own, or `states` has a row for each state.
        """
        entries = {role: each for role, each in self._arrays.items() if role.startswith(ENTRY)}
        states = self._arrays.get("state")
        if entries:
            shapes = {squeezed(each.shape) for each in entries.values()}
            if len(shapes) > 1:
                names = ", ".join(self._names[role] for role in entries)
                raise InputError(f"{names} must have one shape, with a cell for each answer")
            shape = shapes.pop()
            cells = {role: each.ravel() for role, each in entries.items()}
        elif states is not None:
            # A vector beside several answers lists scalar states. Beside one, it is a single state.
            if len(squeezed(states.shape)) < 2 and self._arrays[self._lead].size > 1:
                states = states.ravel()
            states = np.atleast_1d(states)
            shape = squeezed(states.shape[:1])
            cells = {"state": np.fromiter(states.tolist(), object, len(states))}
        else:
            return None
        return cells, lambda array: listed(array, shape, further=1)

    def _built_states(self) -> tuple[dict[str, Array], Take]:
        """The file lists no states, so its answers are for those of the model."""
        states = self._mdp.states
        # If states are numbers from 0, V[3] is state 3, wherever that one comes in an export.
        may_follow_export = states.kind is not int or index_shape(states) is None

        def take(array: Array) -> Array | None:
            if may_follow_export:
                cells = listed(array, (len(states),), further=1)
                if cells is not None:
                    self._sheet.note(
                        "Its answers were taken in the order of the states in an export."
                    )
                    return cells
            found = indexed(array, states, further=1)
            if found is None or found.outside.any():
                return None
            if found.surplus:
                self._sheet.note(
                    f"The check left out {plural(found.surplus, 'cell')} of the array, as the "
                    "model reaches no such state."
                )
            return found.cells

        return {"state": np.fromiter(map(BuiltState, states), object, len(states))}, take

    def _with_horizons(self, take: Take) -> tuple[int | None, Array]:
        """The axis of the horizons, if there is one, and the answers by state and horizon."""
        array = self._arrays[self._lead]
        axes = []
        if self._lead == "value" and array.dtype.kind in "fiu" and len(squeezed(array.shape)) > 1:
            axes = [axis for axis in (0, -1) if self._has_horizons(array, axis, take)]
        self._sheet.notes.clear()  # `take` has left notes about layouts that were only tried.
        if len(axes) == 1:
            return axes[0], np.asarray(take(np.moveaxis(array, axes[0], -1)))
        answers = take(array[..., None])
        if answers is None:
            raise self._misfit(self._lead)
        return None, answers

    def _has_horizons(self, array: Array, axis: int, take: Take) -> bool:
        """Whether the other axes fit the states, and this has the terminal values at one end."""
        if array.shape[axis] < 2:
            return False
        values = take(np.moveaxis(array, axis, -1))
        if values is None:
            return False
        return self._is_terminal(values[:, 0]) != self._is_terminal(values[:, -1])

    def _is_terminal(self, values: Array) -> bool:
        """Whether each of the `values` is one of the model's terminal values.

        Signs are ignored, so that negated values can be read, and then be diagnosed.
        """
        terminal = None if self._columns.rows_define_model else self._mdp.terminal_values
        known = np.zeros(1) if terminal is None else np.abs(terminal)
        with np.errstate(over="ignore"):  # The user's solver may have worked in single precision.
            return bool(np.isin(np.abs(values).astype("f4"), known.astype("f4")).all())

    def _misfit(self, role: str) -> InputError:
        needed = "one cell for each of the states that are listed beside it"
        if not self._listed_states():
            states = self._mdp.states
            needed = f"one cell for each of the {len(states):,} states, in the order of an export"
            shape = index_shape(states)
            if shape:
                least = f"at least the shape {shape}, to be indexed by the states"
                needed = least if states.kind is int else f"{least}, or {needed}"
        return InputError(
            f"its {role}s have the shape {self._arrays[role].shape}, but need {needed}. Values may "
            "have a further axis for the horizons, first or last, with the terminal values at just "
            "one end. Actions then have that axis too."
        )

    def _column(self, role: str, array: Array, take: Take, axis: int | None) -> Array | None:
        """The cells of a role other than the lead, or None for an array that is to be ignored."""
        if array.size == 1 and role != "action":  # A scalar holds for every row.
            return array.reshape(1, 1)
        column = None
        if axis is not None and role == "action" and array.ndim > 1:
            column = take(np.moveaxis(array, axis, -1))
        if column is None:  # Actions may lack the axis too, as MATLAB drops a last one of length 1.
            column = take(array[..., None])
        if column is None and role in ("action", "average", "horizon"):
            raise self._misfit(role)
        return column

    def _at_decisions(self, actions: Array, horizons: Array) -> Array:
        """Actions may leave out the horizon 0, where nothing is decided."""
        if actions.shape[1] == len(horizons):
            return actions
        if actions.shape[1] != len(horizons) - 1:
            raise self._misfit("action")
        return np.insert(actions.astype(object), int(horizons.argmin()), np.nan, axis=1)

    def _as_actions(self, given: Array, first: int) -> Array:
        """Numbers stand for words, or for the `actions` of an export that is in the workspace."""
        numbers = self._arrays["action"]
        if numbers.dtype.kind not in "fiu":
            return given
        actions: Any = ()
        with suppress(InputError):  # A file that lists its states needs no model to be built.
            if not any(map(is_number, self._mdp.actions)):
                actions = self._mdp.actions
        exported = self._given.get("actions")
        if holds_an_export(self._given) and exported is not None:
            positions = first + np.arange(exported.size)
            if np.isin(numbers[~np.isnan(numbers)], positions).all():
                actions = exported.ravel().tolist()
        if not actions:
            return given
        self._sheet.note(
            f"Its actions were read as numbers from {first} for: "
            f"{', '.join(map(cell_text, actions)):.200}."
        )
        by_number = dict(enumerate(actions, first))
        return _each(lambda number: by_number.get(number, number), given)

    def _note_ignored(self, cells: Mapping[str, Array], states: int) -> None:
        """Name the arrays that were not judged, and refuse any that may hold a lacking answer."""
        used = {self._names.get(role) for role in cells}
        ignored = {name: each for name, each in self._given.items() if name not in used}
        if ignored:
            self._sheet.note(f"Arrays that were ignored: {', '.join(ignored)[:300]}.")
        for role in self._columns.lacking(cells):
            for name, array in ignored.items():
                if array is not None and self._may_be_answers(name, array, states):
                    raise unread_answer(role, name, "array")

    def _may_be_answers(self, name: str, array: Array, states: int) -> bool:
        """Whether it has a cell for each state, and perhaps for each horizon too."""
        is_of_export = holds_an_export(self._given) and name in ("terminal", "actions", "states")
        if is_of_export or array.size <= 1:
            return False
        size = self._arrays[self._lead].size
        # Values have the horizon 0, and actions may leave it out.
        if array.size in (size, size - states):
            return True
        steps, rest = divmod(array.size, states)
        if rest:
            return False
        horizon = self._model_horizon()
        return steps == 1 or horizon in (steps, steps - 1) or name.startswith(("V", "J"))


def _rows(cells: Mapping[str, Array], shape: tuple[int, ...]) -> Iterator[list[Any]]:
    """A row for each state, one horizon after another."""
    columns = [np.broadcast_to(_as_cells(role, array), shape) for role, array in cells.items()]
    for step in range(shape[1]):
        yield from map(list, zip(*(each[:, step].tolist() for each in columns), strict=True))


def _as_cells(role: str, array: Array) -> Array:
    """Values stay numbers, and the model's own states stay states.

    The rest are names: of actions, of listed states, and of parameter settings. They are spelt out,
    so that they are matched with the model's by the same rules as in a table of text.
    """
    if isinstance(array.flat[0], BuiltState):
        return array
    is_numeric = array.dtype.kind in "fiub"
    if role == "value":
        return array.astype(float, copy=False) if is_numeric else _each(value_cell, array)
    if is_numeric:
        distinct, which = np.unique(array, return_inverse=True)
        return _each(cell_text, distinct)[which.reshape(array.shape)]
    return _each(cell_text, array)


def _each(function: Callable[[Any], Any], array: Array) -> Array:
    return np.frompyfunc(function, 1, 1)(array)
