"""The checker of certificates. Nothing is proved unless it accepts.

It shares no code with the search, and uses no solver and no floats. It takes the symbolic model
on trust, and confirms all the rest: the base case, the step, and that the claim follows.
"""

import itertools
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from numbers import Real

from mdpbuild.matrices.labels import Label
from mdpvalidate.proving.certificates import (
    ActionGoal,
    Certificate,
    Inequality,
    MonotoneGoal,
    Offset,
    Step,
    Tree,
    ValueGoal,
)
from mdpvalidate.proving.checker_facts import Known
from mdpvalidate.proving.checker_forms import UNIT, Form, combine, left_side, shifted
from mdpvalidate.proving.checker_steps import (
    InvalidCertificate,
    Leaf,
    check_actions,
    check_identity,
    leaves,
    require,
)
from mdpvalidate.proving.polynomials import ONE, Fact, Polynomial
from mdpvalidate.proving.symbolic import SymbolicModel

__all__ = ["InvalidCertificate", "check_certificate"]

Hypotheses = Mapping[str, Inequality]


def check_certificate(certificate: Certificate) -> None:
    """Raise `InvalidCertificate`, with the first fault, unless the certificate proves its goal."""
    model = certificate.model
    _check_model(model)
    hypotheses = {each.inequality.name: each.inequality for each in certificate.inductions}
    require(len(hypotheses) == len(certificate.inductions), "two inequalities share a name")
    for inequality in hypotheses.values():
        _check_terms(model, inequality)
    for induction in certificate.inductions:
        inequality = induction.inequality
        with _within(f"the base case of {inequality.name!r}"):
            _check_inequality(model, inequality, induction.base, {}, is_base=True)
        with _within(f"the step of {inequality.name!r}"):
            _check_inequality(model, inequality, induction.step, hypotheses, is_base=False)
    with _within("the claim"):
        goal = certificate.goal
        if isinstance(goal, ValueGoal):
            _check_value_goal(model, goal, hypotheses)
        elif isinstance(goal, MonotoneGoal):
            _check_monotone_goal(model, goal, hypotheses)
        else:
            _check_action_goal(model, goal, hypotheses)


@contextmanager
def _within(part: str) -> Iterator[None]:
    try:
        yield
    except InvalidCertificate as fault:
        raise InvalidCertificate(f"in {part}, {fault}") from None


def _check_model(model: SymbolicModel) -> None:
    """What the rest of the argument takes for granted of a model's form."""
    names = [*model.variables, *model.parameters, *model.reciprocals]
    require(len(set(names)) == len(names), "two unknowns share a name")
    require(model.whole.issuperset(model.variables), "a variable is not a whole number")
    assumed = Known(frozenset(model.assumptions), model.whole)
    require(not assumed.is_contradictory(), "the assumptions contradict each other")
    constants = [model.discount, model.scale, model.discount_rate, *model.reciprocals.values()]
    constants += [fact.polynomial for fact in model.assumptions]
    constants += [end for each in model.domain for end in (each.low, each.high) if end is not None]
    for path in (*model.paths, *model.terminal):
        actions = {choice.action for choice in path.choices}
        require(len(actions) == len(path.choices), "a state has an action twice")
        has_ending = any(choice.ending for choice in path.choices)
        require(model.rate is None or not has_ending, "a rate leads to a state outside the domain")
        if path.is_excluded:
            constants += [guard.polynomial for guard in path.guards]
        else:
            require(actions, "a state has no action")
    is_free = all(each.names.isdisjoint(model.variables) for each in constants)
    require(is_free, "the domain, the discount or an assumption depends on the state")


def _check_terms(model: SymbolicModel, inequality: Inequality) -> None:
    for term in inequality.terms:
        require(term.sign in (1, -1), "a term's sign is neither 1 nor -1")
        require(len(term.offset) == len(model.domain), "an offset is not one of a state")
        is_natural = all(isinstance(each, int) and each >= 0 for each in term.offset)
        require(is_natural, "an offset is not a whole number from 0")


def _check_inequality(
    model: SymbolicModel, inequality: Inequality, tree: Tree, hypotheses: Hypotheses, is_base: bool
) -> None:
    """Where a larger cost helps, each action may be the optimal one. Elsewhere any is a bound."""
    helping_sign = -1 if model.maximize else 1
    given = [index for index, term in enumerate(inequality.terms) if term.sign == helping_sign]
    chosen = set(range(len(inequality.terms))) - set(given)
    constant = inequality.constant * (ONE if is_base else model.scale)
    for leaf in leaves(model, inequality.offsets, tree, is_base):
        sizes = [term.size.substitute(leaf.case.pinned) for term in inequality.terms]
        # A state with one action has that action's value, whatever the sign of its coefficient.
        for index in chosen:
            is_bound = len(leaf.sites[index].q) == 1 or leaf.known.implies(Fact(sizes[index]))
            require(is_bound, "the size of a term may be negative")
        _require_steps(leaf, given, itertools.product(*(leaf.sites[index].q for index in given)))
        for step in leaf.case.steps:
            require(set(step.chosen) == chosen, "a step chooses actions at the wrong points")
            parts: list[tuple[Polynomial, Form]] = [(constant.substitute(leaf.case.pinned), UNIT)]
            for index, (term, site) in enumerate(zip(inequality.terms, leaf.sites, strict=True)):
                q = site.mixed(step.chosen[index]) if index in chosen else site.q[step.given[index]]
                parts.append((sizes[index] * term.sign, q))
            check_identity(leaf, step, combine(parts), hypotheses)


def _require_steps(leaf: Leaf, given: list[int], needed: Iterable[tuple[Label, ...]]) -> None:
    """A case has a step for each `needed` combination of actions at the `given` points."""
    for step in leaf.case.steps:
        require(set(step.given) == set(given), "a step gives actions at the wrong points")
        check_actions(leaf, step)
    covered = {tuple(step.given[index] for index in given) for step in leaf.case.steps}
    for actions in needed:
        require(actions in covered, f"no step is for the optimal actions {actions}")


def _offset(model: SymbolicModel, *variables: str) -> Offset:
    """One step in each of the `variables`."""
    require(set(variables) <= set(model.variables), "a variable is unknown")
    return tuple(variables.count(name) for name in model.variables)


def _check_value_goal(model: SymbolicModel, goal: ValueGoal, hypotheses: Hypotheses) -> None:
    require(goal.inequalities, "nothing is claimed")
    require(set(goal.inequalities) <= set(hypotheses), "an inequality is not proved")
    if goal.shape == "lemma":
        return
    proved = [
        (set(inequality.offsets), left_side(model, inequality, model.state))
        for inequality in map(hypotheses.__getitem__, goal.inequalities)
    ]
    needed = _differences(goal)
    require(needed, f"nothing is claimed by {goal.shape!r} in {goal.variables}")
    sign = 1 if goal.shape in ("increasing", "convex", "supermodular") else -1
    for difference in needed:
        terms = {_offset(model, *steps): sign * value for steps, value in difference.items()}
        form = combine((value, {shifted(model.state, at): ONE}) for at, value in terms.items())
        require((set(terms), form) in proved, f"the inequalities do not say {goal.shape}")


def _differences(goal: ValueGoal) -> list[dict[tuple[str, ...], int]]:
    """The differences whose sign defines a shape: the steps from x, with their coefficients."""
    names = dict.fromkeys(goal.variables)
    if goal.shape in ("increasing", "decreasing"):
        return [{(a,): 1, (): -1} for a in names]
    if goal.shape in ("convex", "concave"):
        return [{(a, a): 1, (a,): -2, (): 1} for a in names]
    if goal.shape in ("supermodular", "submodular"):
        return [{(a, b): 1, (a,): -1, (b,): -1, (): 1} for a, b in itertools.combinations(names, 2)]
    return []


def _check_no_worse(leaf: Leaf, step: Step, hypotheses: Hypotheses) -> None:
    """If the given actions are optimal then so are the chosen ones. Without any, they are not."""
    require(len(step.chosen) <= 1, "a step chooses actions at two points")
    difference = combine([(-1, UNIT)])
    for index, mixture in step.chosen.items():
        site = leaf.sites[index]
        difference = leaf.loss(site.q[step.given[index]], site.mixed(mixture))
    check_identity(leaf, step, difference, hypotheses)


def _check_action_goal(model: SymbolicModel, goal: ActionGoal, hypotheses: Hypotheses) -> None:
    has_case = False
    for leaf in leaves(model, [_offset(model)], goal.tree):
        actions = leaf.sites[0].q
        if goal.action not in actions:
            continue
        has_case = True
        _require_steps(leaf, [0], [(action,) for action in actions if action != goal.action])
        for step in leaf.case.steps:
            is_claimed = all(goal.action in dict(mixture) for mixture in step.chosen.values())
            require(is_claimed, "a step chooses another action than the claim's")
            _check_no_worse(leaf, step, hypotheses)
    require(has_case, f"no state has the action {goal.action!r}")


def _check_monotone_goal(model: SymbolicModel, goal: MonotoneGoal, hypotheses: Hypotheses) -> None:
    require(goal.sign in (1, -1) and goal.ties in (1, -1), "a direction is neither 1 nor -1")
    require(0 < len(goal.variables) == len(goal.trees), "a variable has no cases")
    _check_ranks(model, goal)
    ranks = goal.ranks
    for variable, tree in zip(goal.variables, goal.trees, strict=True):
        cases = list(leaves(model, [_offset(model), _offset(model, variable)], tree))
        _check_end_states(model, variable, cases)
        for leaf in cases:
            if any(site.path.is_end for site in leaf.sites):
                continue
            pairs = itertools.product(*(site.q for site in leaf.sites))
            wrong = [(a, b) for a, b in pairs if goal.sign * (ranks[b] - ranks[a]) < 0]
            _require_steps(leaf, [0, 1], wrong)
            for step in leaf.case.steps:
                for index, mixture in step.chosen.items():
                    gains = [ranks[action] - ranks[step.given[index]] for action, _ in mixture]
                    is_preferred = any(goal.ties * gain > 0 for gain in gains)
                    require(is_preferred, "a step chooses no action that is preferred in a tie")
                _check_no_worse(leaf, step, hypotheses)


def _check_ranks(model: SymbolicModel, goal: MonotoneGoal) -> None:
    """The ranks are the order of the claim: by size, entry by entry, or as the states list them."""
    lists = [[each.action for each in path.choices] for path in model.paths if not path.is_end]
    actions = {action for listed in lists for action in listed}
    require(actions <= set(goal.ranks), "an action has no rank")
    if goal.entry is not None:
        has_entry = all(isinstance(a, tuple) and goal.entry in range(len(a)) for a in goal.ranks)
        require(has_entry, "an action lacks the entry of the claim")
    # From here on, an action stands for the part of it that the claim is about.
    ranks = {goal.ranked(each): goal.ranks[each] for each in actions}
    require(all(ranks[goal.ranked(a)] == goal.ranks[a] for a in actions), "an entry has two ranks")
    require(len(set(ranks.values())) == len(ranks), "two actions share a rank")
    if goal.is_threshold:
        require(len(ranks) <= 2, "a threshold is between more than two actions")
        return
    ordered = sorted(ranks, key=ranks.__getitem__)
    entries = [each if isinstance(each, tuple) else (each,) for each in ordered]
    are_alike = len({len(each) for each in entries}) == 1
    if are_alike and all(isinstance(entry, Real) for each in entries for entry in each):
        pairs = (pair for a, b in itertools.pairwise(entries) for pair in zip(a, b, strict=False))
        is_in_order = all(low <= high for low, high in pairs)
    else:
        require(goal.entry is None, "the values of an entry are not numbers")
        is_in_order = all(each == sorted(each, key=goal.ranks.__getitem__) for each in lists)
    require(is_in_order, "the ranks are not the order of the actions")


def _check_end_states(model: SymbolicModel, variable: str, cases: list[Leaf]) -> None:
    """Only neighbours are compared, so no end state may part two states that decide."""
    axis = model.variables.index(variable)
    interval = model.domain[axis]

    def is_only_at(side: int, end: Polynomial | None) -> bool:
        """Whether an end state on this side of a state that decides is always at that `end`."""
        for leaf in cases:
            if leaf.sites[side].path.is_end and not leaf.sites[1 - side].path.is_end:
                if end is None:
                    return False
                distance = leaf.sites[side].point[axis] - end.substitute(leaf.case.pinned)
                if not leaf.known.implies(Fact(distance if side else -distance)):
                    return False
        return True

    is_unbroken = is_only_at(0, interval.low) or is_only_at(1, interval.high)
    require(is_unbroken, "an end state may lie between two states that decide")
