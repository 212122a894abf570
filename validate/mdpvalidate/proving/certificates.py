"""A proof as data, which can be checked by arithmetic in fractions.

Each statement is about a few *points* x + offset, for every state x at which they all lie in the
domain. Its proof is a tree that splits those states and the parameters into cases. At the root,
the known facts are the model's assumptions and that the points are in the domain.

A fact *follows* from the known ones if it does so by linear reasoning, in which each monomial is
an unknown of its own and bounds on whole numbers are rounded. A certificate gives no witness for
that. It gives one wherever facts have to be multiplied.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

from mdpbuild.matrices.labels import Label
from mdpvalidate.proving.polynomials import ONE, ZERO, Exact, Fact, Point, Polynomial
from mdpvalidate.proving.symbolic import SymbolicModel

Offset = tuple[int, ...]


@dataclass(frozen=True)
class Term:
    """`sign * size * V(x + offset)`. The sign is 1 or -1, and no entry of the offset is below 0."""

    sign: int
    offset: Offset
    size: Polynomial = ONE


@dataclass(frozen=True)
class Inequality:
    """That the `terms` and the `constant` sum to at least 0, wherever the points are in the domain.

    The points are those of the terms, in their order. Two terms of opposite signs may share one.
    The sizes and the constant may depend on the parameters and on x.
    """

    name: str
    terms: tuple[Term, ...]
    constant: Polynomial = ZERO

    @property
    def offsets(self) -> tuple[Offset, ...]:
        return tuple(term.offset for term in self.terms)


@dataclass(frozen=True)
class Hypothesis:
    """The left side of the inequality of this `name`, for V[t] and with x = `at`.

    With an index `along`, it is summed over x = at, at + e, ..., at + (steps - 1) * e, where e is
    one step in that variable. The sum must telescope: the sizes and the constant are free of x,
    and the terms on each line in the direction e have coefficients that sum to 0. It must follow
    that `steps` is at least 0, and that the points which are left in the sum are in the domain.
    """

    name: str
    at: Point
    along: int | None = None
    steps: Polynomial = ONE


@dataclass(frozen=True)
class Optimality:
    """By how much the `rival` is worse than the action that is given as optimal at a point.

    For costs that is Q(point, rival) - Q(point, given). `point` is an index into the points.
    """

    point: int
    rival: Label


@dataclass(frozen=True)
class Summand:
    """`weight * product(factors) * premise`, of which no part is negative.

    That each factor is at least 0 follows from the case's facts. No premise stands for 1.
    """

    weight: Exact
    factors: tuple[Polynomial, ...] = ()
    premise: Hypothesis | Optimality | None = None


Mixture = tuple[tuple[Label, Exact], ...]
"""Actions with positive weights that sum to 1."""


@dataclass(frozen=True)
class Step:
    """An identity: if the `given` actions are optimal, a difference is the sum of the `summands`.

    Both mappings have indices into the points as their keys.

    For an inequality, actions are given at the terms of sign 1 for costs, or -1 for rewards, with
    one step for each combination. Mixtures are `chosen` at the other terms, and it must follow that
    their sizes are at least 0. The difference is scale * constant + sum(sign * size * Q).
    In the base case the paths are the terminal ones, the scale is 1, and there is no hypothesis.

    For a policy, an action is given at each point. A mixture is chosen at one of them, and the
    difference is by how much the given action is worse there than the mixture. If none is chosen,
    the difference is -1: the given actions cannot all be optimal.
    """

    given: Mapping[int, Label] = field(hash=False)
    chosen: Mapping[int, Mixture] = field(hash=False)
    summands: tuple[Summand, ...]


@dataclass(frozen=True)
class Case:
    """A leaf at which each point takes one path, whose guards follow from the known facts.

    `paths` has an index for each point. The definitions of those paths join the known facts.
    Each equation in `pinned` follows too, and is substituted in everything, all at once. The
    steps are written with that done. If one of the paths is excluded, no step is needed.
    """

    paths: tuple[int, ...]
    pinned: Mapping[str, Polynomial] = field(hash=False)
    steps: tuple[Step, ...]


@dataclass(frozen=True)
class Impossible:
    """A leaf whose facts contradict each other, by linear reasoning once `products` are added.

    Each factor follows from the known facts. A product is above 0 if all its factors are.
    """

    products: tuple[tuple[Fact, ...], ...] = ()


@dataclass(frozen=True)
class Split:
    """One subtree in which the `fact` is known, and one in which its negation is."""

    fact: Fact
    holds: "Tree"
    fails: "Tree"


Tree = Split | Case | Impossible


@dataclass(frozen=True)
class Induction:
    """That V[0] has the `inequality`, and that V[t + 1] has it if V[t] has all in a certificate."""

    inequality: Inequality
    base: Tree
    step: Tree


@dataclass(frozen=True)
class ValueGoal:
    """That the values have a `shape` in some `variables`, which some `inequalities` spell out.

    The shape is increasing, decreasing, convex, concave, submodular or supermodular. For a lemma
    of the user's it is "lemma". Each of the inequalities is named by one of the inductions.
    """

    shape: str
    variables: tuple[str, ...]
    inequalities: tuple[str, ...]


@dataclass(frozen=True)
class MonotoneGoal:
    """That the rank of an optimal action never falls (`sign` 1) or rises (-1) in the `variables`.

    The policy takes an optimal action of the highest rank if `ties` is 1, and of the lowest if -1.
    There is one of `trees` for each variable, whose points are x and the next state in it. A case
    has a step for each two actions whose ranks go the wrong way. Its mixture is of actions that
    the policy prefers in a tie, so the policy does not take both of the given ones.

    A case with an end state needs no step. But no end state may lie between two that decide: for
    each variable, either every end state before one that decides is at the domain's low end, or
    every end state after one that decides is at its high end.
    """

    variables: tuple[str, ...]
    sign: int
    ties: int
    ranks: Mapping[Label, int] = field(hash=False)
    trees: tuple[Tree, ...]
    is_threshold: bool = False
    """Whether the claim is a threshold. Then there are at most two ranks."""
    entry: int | None = None
    """The entry of the actions that the claim is about. Those that agree in it share a rank."""

    def ranked(self, action: Label) -> Label:
        """The part of an action that the claim is about."""
        if self.entry is not None and isinstance(action, tuple):
            return action[self.entry]
        return action

    @property
    def order(self) -> list[Label]:
        """Those parts, from the lowest rank to the highest."""
        return list(dict.fromkeys(map(self.ranked, sorted(self.ranks, key=self.ranks.__getitem__))))


@dataclass(frozen=True)
class ActionGoal:
    """That the `action` is optimal wherever a state has it. The one point of the `tree` is x.

    A case that has the action has a step for each other one, in which the action is chosen.
    """

    action: Label
    tree: Tree


Goal = ValueGoal | MonotoneGoal | ActionGoal


@dataclass(frozen=True)
class Certificate:
    """The `inductions` show that every V[t] has all their inequalities. The `goal` follows."""

    model: SymbolicModel
    inductions: tuple[Induction, ...]
    goal: Goal
