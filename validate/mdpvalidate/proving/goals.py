"""A certificate for each kind of claim."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from functools import partial

import networkx as nx

from mdpbuild._support.numerals import to_fraction
from mdpbuild.errors import InputError
from mdpbuild.matrices.labels import Label, entries_of, is_number, label_text
from mdpvalidate.proving.cases import Cell
from mdpvalidate.proving.certificates import (
    ActionGoal,
    Certificate,
    Inequality,
    MonotoneGoal,
    ValueGoal,
)
from mdpvalidate.proving.induction import (
    Obligation,
    Search,
    Stuck,
    Task,
    cases_in,
    hypotheses_in,
)
from mdpvalidate.proving.obstacles import Obstacle
from mdpvalidate.proving.polynomials import ONE, Fact, Polynomial, to_polynomial
from mdpvalidate.proving.symbolic import SymbolicModel


class NoCase(InputError):
    """The claim says nothing about this model, so a proof would be empty."""


def prove_values(
    search: Search, shape: str, variables: Sequence[str], inequalities: Sequence[Inequality]
) -> Certificate:
    """The inequalities must be among the search's candidates."""
    names = tuple(each.name for each in inequalities)
    if any(search.stencil(each.offsets).is_empty for each in inequalities):
        raise NoCase("the domain has too few states for it")

    def attempt() -> tuple[ValueGoal, Sequence[str]]:
        for name in names:
            if name in search.dropped:
                raise Stuck(search.dropped[name])
        return ValueGoal(shape, tuple(variables), names), names

    goal, inductions = search.establish(attempt)
    return Certificate(search.model, inductions, goal)


def prove_action(search: Search, action: Label) -> Certificate:
    def obligations(cell: Cell) -> Iterator[Obligation]:
        q = cell.q[0]
        for rival in q if action in q else ():
            if rival != action:
                way = (q[rival] * search.sign, {0: {action: q[action] * search.sign}})
                yield Obligation({0: rival}, [way])

    def attempt() -> tuple[ActionGoal, Sequence[str]]:
        task = Task(("action", action), "the comparison of the actions is stuck", obligations, True)
        tree = search.tree(search.stencil([(0,) * len(search.model.domain)]).root, task)
        return ActionGoal(action, tree), hypotheses_in(tree)

    goal, inductions = search.establish(attempt)
    return Certificate(search.model, inductions, goal)


def prove_monotone(
    search: Search,
    variables: Sequence[str],
    ranks: Mapping[Label, int],
    signs: Sequence[int],
    is_threshold: bool = False,
    entry: int | None = None,
) -> Certificate:
    """That some optimal policy goes up (1) or down (-1) the `ranks`, for one of the `signs`."""
    model = search.model
    origin = (0,) * len(model.domain)
    steps = [tuple(int(name == each) for each in model.variables) for name in variables]
    stencils = [search.stencil([origin, step]) for step in steps]
    if any(stencil.is_empty for stencil in stencils):
        raise NoCase("no state has a neighbour in that variable")

    def attempt(sign: int, ties: int) -> tuple[MonotoneGoal, Sequence[str]]:
        obligations = partial(_crossings, ranks, sign, ties, search.sign)
        task = Task(
            (tuple(ranks.items()), sign, ties), "single crossing is stuck", obligations, True
        )
        trees = tuple(search.tree(stencil.root, task) for stencil in stencils)
        paths = [[model.paths[i] for i in case.paths] for tree in trees for case in cases_in(tree)]
        if not any(all(path.choices and not path.is_end for path in pair) for pair in paths):
            raise NoCase("no state that decides has a neighbour in that variable")
        goal = MonotoneGoal(tuple(variables), sign, ties, ranks, trees, is_threshold, entry)
        return goal, [name for tree in trees for name in hypotheses_in(tree)]

    failures = []
    # It is usual to break ties towards the action that the policy moves to, so that comes first.
    for turn, sign in itertools.product((1, -1), signs):
        try:
            goal, inductions = search.establish(partial(attempt, sign, sign * turn))
            return Certificate(model, inductions, goal)
        except Stuck as stuck:
            failures.append(stuck)
    raise failures[0]


def _crossings(
    ranks: Mapping[Label, int], sign: int, ties: int, cost_sign: int, cell: Cell
) -> Iterator[Obligation]:
    """For two actions in the wrong order: one of them ties with an action that is preferred."""
    if any(path.is_end for path in cell.paths):
        return
    for pair in itertools.product(*cell.q):
        if sign * (ranks[pair[1]] - ranks[pair[0]]) >= 0:
            continue
        ways = []
        for index in (1, 0) if sign == ties else (0, 1):
            q = cell.q[index]
            own = pair[index]
            preferred = {a: q[a] * cost_sign for a in q if ties * (ranks[a] - ranks[own]) > 0}
            if preferred:
                ways.append((q[own] * cost_sign, {index: preferred}))
        # Failing that, the two may never be optimal together.
        yield Obligation(dict(enumerate(pair)), [*ways, (-ONE, {})])


def listed_actions(model: SymbolicModel) -> list[list[Label]]:
    return [[choice.action for choice in path.choices] for path in model.paths if not path.is_end]


def all_actions(model: SymbolicModel) -> list[Label]:
    return list(dict.fromkeys(action for listed in listed_actions(model) for action in listed))


def entry_ranks(
    model: SymbolicModel, entry: int, sizes: Mapping[Label, Polynomial], is_threshold: bool
) -> dict[Label, int]:
    """The rank of each action by one of its entries. A threshold needs no order among them."""
    values = {}
    for action in all_actions(model):
        if not isinstance(action, tuple) or len(action) <= entry:
            raise Obstacle(f"the action {label_text(action)} has no entry {entry}")
        values[action] = action[entry]
    order = list(dict.fromkeys(values.values()))
    if all(map(is_number, order)):
        order.sort()
    elif not is_threshold or any(part in sizes for each in order for part in entries_of(each)):
        raise Obstacle(f"the prover orders entry {entry} only if its values are fixed numbers")
    return {action: order.index(value) for action, value in values.items()}


def action_order(search: Search, sizes: Mapping[Label, Polynomial]) -> list[Label]:
    """The actions from least to greatest: numbers by size, and others as the states list them."""
    actions = all_actions(search.model)
    entries = [entry for action in actions for entry in entries_of(action)]
    lengths = {len(action) if isinstance(action, tuple) else None for action in actions}
    if len(lengths) == 1 and all(is_number(entry) or entry in sizes for entry in entries):
        return _by_size(search, actions, sizes)
    graph = nx.DiGraph()
    graph.add_nodes_from(actions)
    for listed in listed_actions(search.model):
        graph.add_edges_from(itertools.pairwise(listed))
    is_plain = not any(isinstance(action, tuple) or action in sizes for action in actions)
    if is_plain and nx.is_directed_acyclic_graph(graph):
        order = list(nx.topological_sort(graph))
        numbers = [action for action in order if is_number(action)]
        if nx.is_path(graph, order) and numbers == sorted(numbers):
            return order
    raise Obstacle(
        "the order of the actions is ambiguous. Make them numbers, or let the states list them "
        "in one order"
    )


def _by_size(
    search: Search, actions: Sequence[Label], sizes: Mapping[Label, Polynomial]
) -> list[Label]:
    def size(entry: Label) -> Polynomial:
        return sizes[entry] if entry in sizes else to_polynomial(to_fraction(entry))

    def is_at_most(one: Label, other: Label) -> bool:
        pairs = zip(entries_of(one), entries_of(other), strict=False)
        gaps = (Fact(size(high) - size(low)) for low, high in pairs)
        return all(search.reasoner.follows(gap, search.model.assumptions) for gap in gaps)

    order = sorted(actions, key=lambda action: sum(is_at_most(each, action) for each in actions))
    for one, other in itertools.pairwise(order):
        if not is_at_most(one, other):
            raise Obstacle(
                f"neither of the actions {label_text(one)} and {label_text(other)} is known to be "
                "the greater"
            )
    return order
