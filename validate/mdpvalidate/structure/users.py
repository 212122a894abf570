"""A user's own claim: a function of a state, or of the two ends of a graph's edge."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, TypeAlias

import networkx as nx
import numpy as np

from mdpbuild._support.inspecting import takes
from mdpbuild._support.numerals import Number
from mdpbuild._support.text import number, plural
from mdpbuild._support.usercode import is_reference
from mdpbuild.errors import InputError, describe
from mdpbuild.matrices.labels import Label, label_text, to_label
from mdpbuild.solvers.choices import TIGHT
from mdpvalidate.results import CaseResults
from mdpvalidate.structure.claim import Claim, ClaimOutcome
from mdpvalidate.structure.grid import Grid
from mdpvalidate.structure.scope import Solved

Graph: TypeAlias = nx.Graph | Callable[[Any], nx.Graph] | None
"""A graph on states, a function that makes one from a model's states, or None for the grid."""

_SHOWN = 6


class _Unknown(BaseException):
    """The claim asked about a state whose value is not known. No `except Exception` hides it."""


class At:
    """The solution at one `horizon`, for one setting of `parameters`, as a user's claim sees it."""

    def __init__(self, solved: Solved) -> None:
        reference = solved.scope.reference
        self.horizon = solved.stage.horizon
        self.parameters = reference.parameters
        self._solved = solved
        self._states = reference.states
        self._actions = reference.mdp.actions
        self._seen: dict[tuple[str, int], None] = {}
        """What the present call has asked, in order: a method's name and a state's position."""

    def value(self, state: Any) -> Number:
        """The state's optimal total or, at the average cost, its relative value."""
        return self._solved.values.item(self._position("value", state))

    def q(self, state: Any) -> dict[Label, Number]:
        """The value of each action of the state."""
        position = self._position("q", state)
        table, values = self._action_values
        pairs = slice(*table.start[position : position + 2])
        actions = [self._actions[each] for each in table.action[pairs].tolist()]
        return dict(zip(actions, values[pairs].tolist(), strict=True))

    def optimal_actions(self, state: Any) -> list[Label]:
        """Every action that ties for the best."""
        position = self._position("optimal_actions", state)
        choices = self._solved.choices
        pairs = slice(*choices.table.start[position : position + 2])
        optimal = choices.table.action[pairs][choices.optimal[pairs]]
        return [self._actions[each] for each in optimal.tolist()]

    def at_most(self, a: Any, b: Any) -> bool:
        """Whether `a <= b`, within the rounding of the values that the claim has asked for."""
        if a <= b or self._solved.choices.exact:
            return bool(a <= b)
        solved = self._solved
        seen = [position for _, position in self._seen]
        values = [solved.values[each] for each in seen if solved.is_finite[each]]
        sizes = abs(a) + abs(b) + sum(map(abs, values))
        # A value may count twice, as the middle one of a second difference does. The second term is
        # for the rounding of the claim's own arithmetic.
        margin = 2 * (solved.margins[seen] + solved.errors[seen]).sum() + TIGHT * sizes
        return bool(a - b <= margin < np.inf)

    @cached_property
    def _action_values(self) -> Any:
        return self._solved.stage.action_values(self._solved.scope.reference.every)

    def _position(self, asked: str, state: Any) -> int:
        try:
            position = self._states.index(state)
        except InputError:
            raise _Unknown(to_label(state)) from None
        if not self._solved.known[position]:
            raise _Unknown(to_label(state))
        self._seen[asked, position] = None
        return position

    def _answers(self) -> str:
        """What the claim was told since `_seen` was cleared."""
        answers = []
        for method, position in list(self._seen)[:_SHOWN]:
            state = self._states[position]
            answers.append(
                f"{method}({label_text(state)}) = {_shown(getattr(self, method)(state))}"
            )
        return ", ".join(answers)


def _shown(answer: Any) -> str:
    if isinstance(answer, dict):
        answer = [f"{label_text(action)}: {_shown(each)}" for action, each in answer.items()]
    if isinstance(answer, list):
        more = ", ..." if len(answer) > _SHOWN else ""
        return f"{{{', '.join(map(label_text, answer[:_SHOWN]))}{more}}}"
    return number(float(answer))


class UserClaim(Claim):
    """A claim that is a user's function of a state, or of an edge."""

    shows_actions = True

    def __init__(self, name: str, function: Any, graph: Graph) -> None:
        super().__init__(name)
        self._function = function
        self._graph = graph
        self._is_on_edges = not takes(function, 2)
        if self._is_on_edges and not takes(function, 3):
            raise InputError(
                f"{name}: a claim is a function claim(at, state) or claim(at, state, neighbour)"
            )
        if self._is_on_edges:
            self.unit = "edges"
            self.why_empty = "the graph has no edge between states that are judged"
        self._listed: tuple[Grid, list[tuple[Any, ...]], list[Any]] | None = None
        """The last grid, with what `_arguments` gave for it. Most horizons share one."""

    def keywords(self) -> dict[str, Any]:
        """How `check_structure` is given this claim."""
        given = self.name if is_reference(self.name) else self._function
        return {"claims": [given], "graph": self._graph}

    def needs_unique_values(self, solved: Solved, outcome: ClaimOutcome) -> bool:
        return False  # It is about the figures that `at` gives, which are those of `solve`.

    def test(self, solved: Solved) -> ClaimOutcome:
        at = At(solved)
        states = solved.scope.reference.states
        listed, foreign = self._arguments(solved)
        tested = []
        verdicts = []
        unknown = []
        for arguments in listed:
            try:
                verdicts.append(self._call(at, arguments))
                tested.append(arguments)
            except _Unknown as lacking:
                unknown.append(lacking.args[0])

        def explain(case: int) -> tuple[Any, Any, str]:
            self._call(at, tested[case])  # It is called again to see what it asks for.
            parts = [f"on the edge to {label_text(each)}" for each in tested[case][1:]]
            return None, None, "; ".join(filter(None, [*parts, at._answers()]))

        notes = []
        if not solved.is_unique:
            notes.append(f"{self.name} is about the relative values that solve gives, of several.")
        if foreign:
            notes.append(
                f"The model lacks {plural(len(foreign), 'node')} of the graph, such as "
                f"{label_text(foreign[0])}. Their edges were not judged."
            )
        if unknown:
            notes.append(
                f"{self.name} was not judged where it asks about a state that was not solved, "
                f"such as {label_text(unknown[0])}."
            )
        # A claim says nothing past the edge of the states. But a misspelt state hides real cases.
        misspelt = [
            f"it refers to {label_text(label)}, which does not have the form of the model's states"
            for label in [*foreign, *unknown]
            if label not in states and not solved.scope.coordinates.could_be_a_state(label)
        ]
        positions = np.array([states.index(each[0]) for each in tested], int)
        cases = CaseResults(~np.array(verdicts, bool), positions, explain)
        return ClaimOutcome([cases], notes=notes, doubts=misspelt[:1])

    def _call(self, at: At, arguments: tuple[Any, ...]) -> bool:
        at._seen.clear()
        if countdown := at._solved.scope.reference.countdown:
            at.horizon = countdown(arguments[0])
        try:
            verdict = self._function(at, *arguments)
            if isinstance(verdict, bool | np.bool_):
                return bool(verdict)
            cause = f"it must return True or False, not {verdict!r:.60}"
        except (Exception, SystemExit) as error:
            cause = f"it raised {describe(error)}"
        place = " to ".join(map(label_text, arguments))
        raise InputError(f"{self.name}: state {place}, horizon {at.horizon}: {cause}")

    def _arguments(self, solved: Solved) -> tuple[list[tuple[Any, ...]], list[Any]]:
        """The states or edges to call it on, and the nodes of the graph that are no states."""
        grid = solved.extended_grid
        if self._listed is None or self._listed[0] is not grid:
            states = grid.coordinates.states
            foreign: list[Any] = []
            listed: list[tuple[Any, ...]] = [(s,) for s in states.take(np.flatnonzero(grid.among))]
            if self._is_on_edges:
                listed = list(self._edges(grid, {state: state for (state,) in listed}, foreign))
            self._listed = grid, listed, foreign
        return self._listed[1:]

    def _edges(
        self, grid: Grid, judged: dict[Any, Any], foreign: list[Any]
    ) -> Iterator[tuple[Any, Any]]:
        """The edges between `judged` states. Nodes that are no states are added to `foreign`."""
        states = grid.coordinates.states
        graph = self._graph
        if graph is None:
            graph = grid.graph()
        elif callable(graph):
            graph = graph(states)
        if not isinstance(graph, nx.Graph):
            raise InputError(f"graph must be a networkx graph on states, not {graph!r:.60}")
        foreign += [node for node in graph if node not in judged and node not in states]
        for state, neighbour in graph.to_directed(as_view=True).edges():
            if state in judged and neighbour in judged:
                yield judged[state], judged[neighbour]
