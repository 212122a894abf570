"""A built MDP: its states, its decision, and one sparse factor for each event.

A *stage* is one time step. In it the decision leads from a state to a post-decision state, and the
events lead from there, one after another, to the next state. The product of these factors is the
usual transition matrix, which can be far larger, so it is formed only on demand (`flatten`).
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from fractions import Fraction
from functools import cached_property, reduce
from typing import Any

import numpy as np

from mdpbuild._support.numerals import Horizon, Number
from mdpbuild.errors import InputError
from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.decisions import Pairs, Steps
from mdpbuild.matrices.factors import Factor, Weights
from mdpbuild.matrices.labels import Label, label_text
from mdpbuild.matrices.origin import Origin
from mdpbuild.matrices.size import Size
from mdpbuild.matrices.states import States
from mdpbuild.model import AMOUNT, DECISIONS


@dataclass(frozen=True, eq=False)
class Flat:
    """An MDP with one row for each state-action pair, ordered by state and then by action.

    `matrix` is a `csr_array` of pairs by states. `cost` is to be minimised, so it holds negated
    rewards if the MDP maximises. `pair_state` and `pair_action` index its states and actions.
    """

    matrix: Any
    cost: Array
    pair_state: Array
    pair_action: Array


@dataclass(frozen=True, eq=False)
class Clock:
    """The state variable `name`, which counts time steps until it reaches `end`.

    `stages_left` has each state's horizon. That of an end state without the variable is 0.
    """

    name: str
    end: int
    stages_left: Array
    rebuild: Callable[[int], "MDP"] | None = None
    """Makes the MDP for another end, if its model is at hand."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MDP:
    """A finite MDP, stored as sparse matrices.

    `mdpbuild.build`, `mdpbuild.load` and `mdpbuild.from_toolbox` make one.

    Attributes
    ----------
    states, actions
        The states and the actions, in the order of the matrices.
    starts
        The positions of the start states in `states`.
    start_probabilities
        Under a start distribution, the probabilities of the first entries of `starts`.
    maximize
        Whether it has rewards to maximise, and not costs to minimise.
    discount, horizon
        The discount factor of one time step, and the default number of time steps.
    terminal_values
        The value of each state at horizon 0, as a cost or a reward like the MDP's own.
    """

    states: States
    actions: tuple[Label, ...]
    decision: Pairs | Steps
    events: tuple[Factor, ...] = ()
    weights: Weights = field(default_factory=lambda: {AMOUNT: 1})
    starts: tuple[int, ...] = (0,)
    start_probabilities: tuple[Fraction, ...] | None = None
    """Under a start distribution, the probability of each of the first so many `starts`."""
    maximize: bool = False
    discount: Number = 1
    terminal_values: Array | None = None
    horizon: Horizon | None = None
    scenario: Mapping[str, Any] | None = None
    rational: Callable[[], "MDP"] | None = None
    """Makes the same MDP in fractions, where its source has exact numbers."""
    marks: Mapping[str, Array] = field(default_factory=dict)
    """The positions of the states that have each label of the model's own. See `labels`."""
    goal: Array | None = None
    """The positions of the end states that a policy must reach, if it was given a goal."""
    must_end: Array | None = None
    """Under constraints on totals until an end: the positions of the states at which runs end."""

    stage_rate: Number | None = None
    """The uniformisation rate of a model in continuous time: its steps per unit of time."""
    reach: Array | None = None
    """The longest horizon that each state can be asked about, if it was built to a depth."""
    clock: Clock | None = None
    """With a clock, the model is solved once, and each state has its own horizon."""
    listed_order: Array | None = None
    """Rows of two actions that some state lists one after the other, if they are not numbers."""
    origin: Origin | None = None
    """What its file or matrices could not say, unless it was built from a model."""

    def __getstate__(self) -> dict[str, Any]:
        """Cached properties are left out of a pickle, and computed again."""
        return {each.name: getattr(self, each.name) for each in fields(self)}

    @property
    def labels(self) -> dict[str, States]:
        """The states that have each label. The label `absorbing` marks the end states."""
        from mdpbuild.mdp.ends import label_positions

        return {name: self.states.take(where) for name, where in label_positions(self).items()}

    def __repr__(self) -> str:
        return f"MDP({len(self.states):,} states, {len(self.actions):,} actions)"

    def index(self, state: object) -> int:
        """The position of `state` in `states`, and so its row in the matrices."""
        return self.states.index(state)

    def to_toolbox(self, padding: str = "inf") -> tuple[list[Any], Array]:
        """The matrices in pymdptoolbox's `(P, R)` form, in the order of `states` and `actions`.

        Parameters
        ----------
        padding
            What stands for an action that a state does not have. `"inf"` is a self-loop with the
            reward `-inf`, which hangs pymdptoolbox's `PolicyIterationModified` and gives NaN in its
            `QLearning`. `"copy"` is a copy of the state's first action, which changes no value.

        Returns
        -------
        P : list of csr_matrix
            One (S, S) matrix for each action.
        R : ndarray
            The (S, A) rewards, which are negated costs if the MDP minimises.

        Raises
        ------
        InputError
            For another padding, or matrices that would pass the memory limit.

        Examples
        --------
        >>> import mdpbuild
        >>> model = mdpbuild.Model.from_functions(
        ...     0, lambda s: range(s + 1), lambda s, a: [(1, 1 - s, 2 + a)]
        ... )
        >>> mdp = mdpbuild.build(model)
        >>> mdp.to_toolbox()[1].tolist()
        [[-2.0, -inf], [-2.0, -3.0]]
        >>> mdp.to_toolbox(padding="copy")[1].tolist()
        [[-2.0, -2.0], [-2.0, -3.0]]
        """
        from mdpbuild.mdp.toolbox_form import action_columns, stacked

        return stacked(action_columns(self, padding))

    def flatten(self) -> Flat:
        """Give one transition matrix, with a row for each state-action pair.

        The result has `matrix`, a `csr_array` of pairs by states, and each pair's `cost`,
        `pair_state` and `pair_action`. Rewards are given as negated costs.
        """
        self.size.require("flat")
        pairs = self.decision.pairs()
        matrix = self.flat_rows(pairs.factor.matrix)
        return Flat(matrix, self.pair_costs(pairs), pairs.state, pairs.action)

    def flat_rows(self, decision_rows: Any) -> Any:
        """Rows of the decision's matrix, carried through the events to the next state."""
        if not self.events:
            return decision_rows
        matrix = decision_rows @ self._event_product
        matrix.sort_indices()
        return matrix

    def pair_costs(self, pairs: Pairs) -> Array:
        """The expected cost of a whole stage for each of `pairs`."""
        cost = pairs.factor.cost(self.cost_weights)
        if self.events:
            return cost + pairs.factor.matrix @ self.event_cost
        return cost

    @property
    def sign(self) -> int:
        """The factor that turns the model's costs or rewards into costs, and back."""
        return -1 if self.maximize else 1

    @property
    def cost_weights(self) -> Weights:
        return {name: self.sign * weight for name, weight in self.weights.items()}

    @cached_property
    def event_cost(self) -> Array:
        """The expected cost of all the events, for each post-decision state."""
        cost = self.events[-1].cost(self.cost_weights)
        for event in reversed(self.events[:-1]):
            cost = event.cost(self.cost_weights) + event.matrix @ cost
        return cost

    def after_decision(self, values: Array, discount: Number = 1) -> Array:
        """W: the cost to go of each post-decision state, given `values` for the next stage."""
        if discount != 1:
            values = discount * values
        if not self.events:
            return values
        for expect in self._expectations:
            values = expect(values)
        values += self.event_cost
        return values

    @cached_property
    def size(self) -> Size:
        """The counts, of which `nonzeros` is an upper bound."""
        # Going back through the events, bound how many next states each row can reach.
        successors = np.ones(len(self.states), np.int64)
        for event in reversed(self.events):
            reached = np.add.reduceat(successors[event.matrix.indices], event.matrix.indptr[:-1])
            successors = np.minimum(reached, len(self.states))
        counts = self.decision.counts
        return Size(
            states=len(self.states),
            actions=int(counts.max()),
            pairs=int(counts.sum()),
            nonzeros=self.decision.successor_count(successors),
            transitions=self.decision.transitions + sum(each.matrix.nnz for each in self.events),
            width=len(self.states.variables) if self.events else 0,
        )

    @cached_property
    def _event_product(self) -> Any:
        return reduce(lambda later, event: event @ later, [e.matrix for e in self.events[::-1]])

    @cached_property
    def _expectations(self) -> list[Callable[[Array], Array]]:
        return [_expectation(event.matrix) for event in reversed(self.events)]


def require_finite_terminal(states: States, values: Array) -> None:
    finite = np.isfinite(values)
    if not finite.all():
        state = label_text(states[finite.argmin()])
        raise InputError(f"the terminal value of state {state} is {values[finite.argmin()]}")


def mean_after_stage(mdp: MDP, pairs: Pairs, values: Array) -> Array:
    """The mean of `values` over the next states of each of `pairs`, without flattening."""
    return pairs.factor.matrix @ through_events(mdp, values)


def through_events(mdp: MDP, values: Any) -> Array:
    """The mean of `values` over the next states of each post-decision state."""
    for event in reversed(mdp.events):
        values = event.matrix @ values
    return values


def _expectation(matrix: Any) -> Callable[[Array], Array]:
    """`matrix @ values`, as a plain gather if the event is certain."""
    if matrix.nnz == matrix.shape[0] and (matrix.data == 1).all():
        successors = matrix.indices.astype(np.intp)
        # The indices are valid. "clip" only spares NumPy its slower check of the bounds.
        return lambda values: values.take(successors, mode="clip")
    return lambda values: matrix @ values


def within_reach(mdp: MDP, horizon: Horizon) -> Array:
    """A mask of the states whose answers at `horizon` do not depend on any unbuilt state."""
    if mdp.reach is None:
        return np.ones(len(mdp.states), bool)
    return mdp.reach >= horizon


def decisions_per_stage(mdp: MDP) -> Array | None:
    """Under `per`, how many times each pair is taken in one stage. Otherwise it is None."""
    if not isinstance(mdp.decision, Pairs):
        return None
    return mdp.decision.factor.counters.get(DECISIONS)
