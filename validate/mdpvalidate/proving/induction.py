"""The search for an induction hypothesis, and for the steps of a proof from it.

All candidates are assumed at first. One whose own induction step is stuck is dropped, and the steps
that relied on it are found anew. What is left in the end is inductive. Only those candidates are
looked at that the claim's proof comes to use.
"""

import itertools
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from typing import TypeVar

from mdpbuild.matrices.labels import Label, label_text
from mdpvalidate.proving.candidates import Pool
from mdpvalidate.proving.cases import Cell, Fork, Gap, Node, Stencil, describe_case
from mdpvalidate.proving.certificates import (
    Case,
    Hypothesis,
    Induction,
    Inequality,
    Offset,
    Optimality,
    Split,
    Step,
    Tree,
)
from mdpvalidate.proving.identities import Options, find_identity
from mdpvalidate.proving.obstacles import Obstacle
from mdpvalidate.proving.polynomials import ONE, Fact, Polynomial, total, value_at
from mdpvalidate.proving.premises import Grid, Premise
from mdpvalidate.proving.reasoning import Reasoner
from mdpvalidate.proving.symbolic import SymbolicModel

T = TypeVar("T")


class Stuck(Obstacle):
    """No step was found for some case."""


@dataclass(frozen=True)
class Obligation:
    """What one step must show if the `given` actions are optimal. Any of the `ways` will do.

    A way is a fixed part of a difference, and the options from which mixtures are taken off it.
    """

    given: Mapping[int, Label]
    ways: Sequence[tuple[Polynomial, Options]]


@dataclass(frozen=True)
class Task:
    """A statement to prove case by case. Its `key` tells it from all others."""

    key: Hashable
    title: str
    obligations: Callable[[Cell], Iterable[Obligation]]
    is_of_policy: bool = False


class Search:
    """The candidates that are still `alive`, and all the steps that were found from them."""

    def __init__(self, model: SymbolicModel, reasoner: Reasoner, pool: Pool) -> None:
        self.model = model
        self.reasoner = reasoner
        self.sign = -1 if model.maximize else 1
        self.alive = {each.name: each for each in pool}
        self.dropped: dict[str, str] = {}
        """Why each of the other candidates is not."""
        self._costs = {each.name: cost for each, cost in pool.items()}
        self._stencils: dict[Hashable, Stencil] = {}
        self._grids: dict[Cell, Grid] = {}
        self._steps: dict[Hashable, Step | None] = {}
        self._is_hasty = False

    def drop(self, name: str, reason: str) -> None:
        del self.alive[name]
        self.dropped[name] = reason

    def restricted(self, names: Iterable[str]) -> "Search":
        """A search with only some candidates, which gives up where a known case is stuck."""
        narrower = copy(self)
        narrower.alive = {name: self.alive[name] for name in names}
        narrower.dropped = dict.fromkeys(self._costs.keys() - narrower.alive, "it is left out")
        narrower._steps = dict(self._steps)
        narrower._is_hasty = True
        return narrower

    def stencil(
        self, offsets: Sequence[Offset], is_base: bool = False, required: Sequence[Fact] = ()
    ) -> Stencil:
        key = (tuple(offsets), is_base, tuple(required))
        if key not in self._stencils:
            self._stencils[key] = Stencil(self.model, self.reasoner, offsets, is_base, required)
        return self._stencils[key]

    def establish(
        self, attempt: Callable[[], tuple[T, Iterable[str]]]
    ) -> tuple[T, tuple[Induction, ...]]:
        """The result of an `attempt`, and inductions for the candidates that it says it needs."""
        while True:
            result, used = attempt()
            needed = list(dict.fromkeys(used))
            inductions = []
            for name in needed:
                try:
                    induction = self._induction(self.alive[name])
                except Stuck as stuck:
                    self.drop(name, str(stuck))
                    break
                inductions.append(induction)
                needed += [each for each in hypotheses_in(induction.step) if each not in needed]
            else:
                return result, tuple(inductions)

    def _induction(self, inequality: Inequality) -> Induction:
        bounded = [term.size for term in inequality.terms if term.sign != self.sign]
        required = [Fact(size) for size in bounded if size.names]
        trees = []
        for is_base, part in ((True, "for the terminal values"), (False, "in the induction step")):
            task = Task(
                inequality.name,
                f'"{inequality.name}" is stuck {part}',
                lambda cell: self._obligations(inequality, cell),
            )
            trees.append(self.tree(self.stencil(inequality.offsets, is_base, required).root, task))
        return Induction(inequality, *trees)

    def _obligations(self, inequality: Inequality, cell: Cell) -> Iterator[Obligation]:
        """Where a larger cost helps, any action may be optimal. Elsewhere each gives a bound."""
        scale = ONE if cell.stencil.is_base else self.model.scale
        constant = (inequality.constant * scale).substitute(cell.pinned)
        known = {}
        options = {}
        for index, term in enumerate(inequality.terms):
            coefficient = term.size.substitute(cell.pinned) * term.sign
            if term.sign == self.sign:
                known[index] = {action: coefficient * q for action, q in cell.q[index].items()}
            else:
                options[index] = {action: -coefficient * q for action, q in cell.q[index].items()}
        for actions in itertools.product(*known.values()):
            given = dict(zip(known, actions, strict=True))
            fixed = total([constant, *(known[index][action] for index, action in given.items())])
            yield Obligation(given, [(fixed, options)])

    def tree(self, node: Node, task: Task) -> Tree:
        """The proof of a task in all the cases under a node. It raises `Stuck` if there is none."""
        if isinstance(node, Fork):
            return Split(node.fact, self.tree(node.holds, task), self.tree(node.fails, task))
        if isinstance(node, Gap):
            case = describe_case(self.model, {}, node.facts)
            raise Stuck(f"{task.title}, in the case {case}: {node.fault}")
        if not isinstance(node, Cell):
            return node
        steps = []
        for obligation in () if node.is_excluded else task.obligations(node):
            step = self._step(node, task, obligation, is_thorough=False)
            if step is None and node.refined:
                return self.tree(node.refined, task)
            step = step or self._step(node, task, obligation, is_thorough=True)
            if step is None:
                raise Stuck(f"{task.title}, in the case {node}{_given_text(node, obligation)}")
            steps.append(step)
        return Case(node.taken, node.pinned, tuple(steps))

    def _step(
        self, cell: Cell, task: Task, obligation: Obligation, is_thorough: bool
    ) -> Step | None:
        """A thorough search allows products of one more degree, and so takes longer."""
        key = (cell, task.key, tuple(obligation.given.items()), is_thorough)
        if key in self._steps:
            step = self._steps[key]
            # Candidates only become fewer, so what has failed would fail again.
            if step is None or all(name in self.alive for name in _hypotheses_of(step)):
                return step
        premises = [] if cell.stencil.is_base else self._hypotheses(cell, task)
        if task.is_of_policy or is_thorough:
            premises += self._optimalities(cell, obligation.given)
        facts = tuple(fact.polynomial for fact in cell.known)
        deadline = self.reasoner.deadline
        step = None
        for fixed, options in obligation.ways:
            found = find_identity(fixed, options, premises, facts, deadline, int(is_thorough))
            if found:
                step = Step(obligation.given, found.chosen, found.summands)
                break
        if step is None and self._is_hasty:
            raise Stuck(task.title)
        self._steps[key] = step
        return step

    def _hypotheses(self, cell: Cell, task: Task) -> list[Premise]:
        if cell not in self._grids:
            self._grids[cell] = Grid(cell)
        return [
            Premise(use, side, 1 if name == task.key else self._costs[name])
            for name, inequality in self.alive.items()
            for use, side in self._grids[cell].placed(inequality)
        ]

    def _optimalities(self, cell: Cell, given: Mapping[int, Label]) -> list[Premise]:
        return [
            Premise(Optimality(index, rival), (q - cell.q[index][action]) * self.sign)
            for index, action in given.items()
            for rival, q in cell.q[index].items()
            if rival != action
        ]


def _given_text(cell: Cell, obligation: Obligation) -> str:
    phrases = [
        f"{label_text(action)} is optimal at {str(value_at(cell.points[index]))[1:]}"
        for index, action in obligation.given.items()
        if len(cell.q[index]) > 1
    ]
    return f", if {' and '.join(phrases)}" if phrases else ""


def cases_in(tree: Tree) -> Iterator[Case]:
    if isinstance(tree, Split):
        yield from cases_in(tree.holds)
        yield from cases_in(tree.fails)
    elif isinstance(tree, Case):
        yield tree


def _hypotheses_of(step: Step) -> list[str]:
    return [each.premise.name for each in step.summands if isinstance(each.premise, Hypothesis)]


def hypotheses_in(tree: Tree) -> list[str]:
    """The names of the inequalities that a proof uses, each once."""
    steps = (step for case in cases_in(tree) for step in case.steps)
    return list(dict.fromkeys(name for step in steps for name in _hypotheses_of(step)))
