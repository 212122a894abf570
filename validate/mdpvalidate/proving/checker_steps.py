"""Checks that a tree of cases covers every state and parameter, and that an identity holds."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction

from mdpbuild.matrices.labels import Label
from mdpvalidate.proving.certificates import (
    Case,
    Hypothesis,
    Impossible,
    Inequality,
    Mixture,
    Offset,
    Optimality,
    Split,
    Step,
    Term,
    Tree,
)
from mdpvalidate.proving.checker_facts import Known
from mdpvalidate.proving.checker_forms import (
    UNIT,
    Form,
    Site,
    combine,
    left_side,
    placed_at,
    shifted,
    site_at,
    substitute,
    telescoped,
)
from mdpvalidate.proving.polynomials import Fact, Point, product, total, unknown
from mdpvalidate.proving.symbolic import SymbolicModel


class InvalidCertificate(Exception):
    """A certificate does not prove what it says."""


def require(condition: object, fault: str) -> None:
    if not condition:
        raise InvalidCertificate(fault)


def require_follows(known: Known, fact: Fact, role: str) -> None:
    if not known.implies(fact):
        raise InvalidCertificate(f"{role}: {fact} does not follow from the facts of its case")


@dataclass(frozen=True)
class Leaf:
    """A `case` whose paths are confirmed. Its pinned values are put in `known` and the `sites`.

    `splits` are the facts on the way to it through the tree.
    """

    model: SymbolicModel
    case: Case
    splits: tuple[Fact, ...]
    known: Known
    sites: tuple[Site, ...]

    def loss(self, worse: Form, better: Form) -> Form:
        """By how much one action value is worse than another."""
        sign = -1 if self.model.maximize else 1
        return combine([(sign, worse), (-sign, better)])


def leaves(
    model: SymbolicModel, offsets: Sequence[Offset], tree: Tree, is_base: bool = False
) -> Iterator[Leaf]:
    """The cases that need steps. Together they have every x whose points are in the domain."""
    points = [shifted(model.state, offset) for offset in offsets]
    inside = [fact for point in points for fact in model.inside(point)]
    root = Known(frozenset([*model.assumptions, *inside]), model.whole)
    waiting: list[tuple[Tree, tuple[Fact, ...]]] = [(tree, ())]
    while waiting:
        node, splits = waiting.pop()
        if isinstance(node, Split):
            waiting.append((node.fails, (*splits, node.fact.negated())))
            waiting.append((node.holds, (*splits, node.fact)))
        elif isinstance(node, Impossible):
            _check_impossible(node, root.given(splits))
        elif leaf := _enter(model, points, node, root, splits, is_base):
            yield leaf


def _check_impossible(node: Impossible, known: Known) -> None:
    products = []
    for factors in node.products:
        for factor in factors:
            require_follows(known, factor, "a factor")
        is_strict = all(factor.is_strict for factor in factors)
        products.append(Fact(product(factor.polynomial for factor in factors), is_strict))
    require(known.given(products).is_contradictory(), "a case is left out that may be possible")


def _enter(
    model: SymbolicModel,
    points: Sequence[Point],
    case: Case,
    root: Known,
    splits: tuple[Fact, ...],
    is_base: bool,
) -> Leaf | None:
    """Confirm a case's paths and pinned values. It is None if its parameters are excluded."""
    all_paths = model.terminal if is_base else model.paths
    require(len(case.paths) == len(points), "a case does not have a path for each point")
    require(set(case.paths) <= set(range(len(all_paths))), "a case names a path that is unknown")
    paths = [all_paths[index] for index in case.paths]
    known = root.given(splits)
    definitions = []
    for point, path in zip(points, paths, strict=True):
        for guard in path.guards:
            require_follows(known, guard.substitute(placed_at(model, point)), "a path's guard")
        definitions += [fact.substitute(placed_at(model, point)) for fact in path.definitions]
    if any(path.is_excluded for path in paths):
        return None
    known = known.given(definitions)
    for name, value in case.pinned.items():
        require_follows(known, Fact(unknown(name) - value), "a pinned value")
        require_follows(known, Fact(value - unknown(name)), "a pinned value")
    sites = tuple(
        site_at(model, point, path, case.pinned, is_base)
        for point, path in zip(points, paths, strict=True)
    )
    return Leaf(model, case, splits, known.substitute(case.pinned), sites)


def check_actions(leaf: Leaf, step: Step) -> None:
    """Each action exists where it is taken, and each mixture is a distribution."""
    taken: list[tuple[int, Label]] = list(step.given.items())
    for index, mixture in step.chosen.items():
        _check_mixture(mixture)
        taken += [(index, action) for action, _ in mixture]
    for index, action in taken:
        require(index in range(len(leaf.sites)), "a step names a point that is unknown")
        require(action in leaf.sites[index].q, f"a state lacks the action {action!r}")


def _check_mixture(mixture: Mixture) -> None:
    weights = [weight for _, weight in mixture]
    require(all(isinstance(each, int | Fraction) for each in weights), "a weight is not exact")
    require(all(each > 0 for each in weights), "a weight in a mixture is not positive")
    require(sum(weights) == 1, "the weights of a mixture do not sum to 1")


def check_identity(
    leaf: Leaf, step: Step, difference: Form, hypotheses: Mapping[str, Inequality]
) -> None:
    """The `difference` is the sum of the step's summands, and none of those is negative."""
    pinned = leaf.case.pinned
    parts = []
    for summand in step.summands:
        require(isinstance(summand.weight, int | Fraction), "a multiplier is not exact")
        require(summand.weight >= 0, "a multiplier is negative")
        factors = [factor.substitute(pinned) for factor in summand.factors]
        for factor in factors:
            require_follows(leaf.known, Fact(factor), "the sign of a factor")
        premise = UNIT
        if isinstance(summand.premise, Hypothesis):
            premise = _hypothesis(leaf, summand.premise, hypotheses)
        elif isinstance(summand.premise, Optimality):
            premise = _optimality(leaf, step, summand.premise)
        parts.append((product(factors) * summand.weight, premise))
    require(combine(parts) == combine([(1, difference)]), "an identity does not hold")


def _optimality(leaf: Leaf, step: Step, premise: Optimality) -> Form:
    require(premise.point in step.given, "a step relies on an action that is not given as optimal")
    q = leaf.sites[premise.point].q
    require(premise.rival in q, f"a state lacks the action {premise.rival!r}")
    return leaf.loss(q[premise.rival], q[step.given[premise.point]])


def _hypothesis(leaf: Leaf, use: Hypothesis, hypotheses: Mapping[str, Inequality]) -> Form:
    require(use.name in hypotheses, f"the hypothesis {use.name!r} is used and not proved")
    inequality = hypotheses[use.name]
    require(len(use.at) == len(leaf.model.domain), "a hypothesis is used at no state")
    require(all(map(leaf.known.is_whole, use.at)), "a hypothesis is used between states")
    if use.along is None:
        points = [shifted(use.at, offset) for offset in inequality.offsets]
        form = left_side(leaf.model, inequality, use.at)
    else:
        points = _ends_of_lines(leaf, inequality, use, use.along)
        form = telescoped(inequality, use, use.along)
    for point in points:
        for fact in leaf.model.inside(point):
            pinned_fact = fact.substitute(leaf.case.pinned)
            require_follows(leaf.known, pinned_fact, f"{use.name!r} is used outside the domain")
    return substitute(form, leaf.case.pinned)


def _ends_of_lines(leaf: Leaf, inequality: Inequality, use: Hypothesis, along: int) -> list[Point]:
    """The outermost points of a sum of hypotheses. A box that has them has all the others."""
    require(along in range(len(use.at)), "a hypothesis is summed along no variable")
    require(leaf.known.is_whole(use.steps), "a sum of hypotheses has no whole number of terms")
    require_follows(leaf.known, Fact(use.steps.substitute(leaf.case.pinned)), "a sum's length")
    coefficients = [inequality.constant, *(term.size for term in inequality.terms)]
    is_constant = all(each.names.isdisjoint(leaf.model.variables) for each in coefficients)
    require(is_constant, "a hypothesis that is summed depends on the state")
    lines: dict[Offset, list[Term]] = {}
    for term in inequality.terms:
        across = term.offset[:along] + term.offset[along + 1 :]
        lines.setdefault(across, []).append(term)
    ends = []
    for line in lines.values():
        balance = total(term.size * term.sign for term in line)
        require(not balance, "a sum of hypotheses does not telescope")
        offsets = [term.offset for term in line]
        last = list(shifted(use.at, max(offsets)))
        last[along] += use.steps - 1
        ends += [shifted(use.at, min(offsets)), tuple(last)]
    return ends
