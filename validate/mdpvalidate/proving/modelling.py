"""From a problem to its symbolic model: traced, closed in a box, audited and replayed."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

from mdpbuild.errors import InputError
from mdpbuild.matrices.labels import Label, entries_of, is_number
from mdpbuild.model import CONTINUOUS
from mdpvalidate.proving import domains
from mdpvalidate.proving.audit import NARROW, audit, audit_weights, instance, uniformisation_rate
from mdpvalidate.proving.domains import Domain, End
from mdpvalidate.proving.interpreter.forking import defining_facts, explore
from mdpvalidate.proving.obstacles import Obstacle
from mdpvalidate.proving.plain import PlainModel, Walk, walk
from mdpvalidate.proving.polynomials import ONE, Fact, Polynomial
from mdpvalidate.proving.reasoning import Reasoner
from mdpvalidate.proving.replay import replay, replay_error
from mdpvalidate.proving.symbolic import Interval, SymbolicModel
from mdpvalidate.proving.tracing import Trace, trace
from mdpvalidate.proving.unknowns import Unknowns, Values

_SETTINGS = 4
"""At so many parameter settings the model is run in plain Python."""


@dataclass(frozen=True)
class Modelled:
    """A symbolic `model`, with what else the search for a proof takes from the user's code."""

    model: SymbolicModel
    lump_sums: tuple[Polynomial, ...]
    sizes: Mapping[Label, Polynomial]
    """The value of each action that is an expression in the parameters."""
    refusals: tuple[Fact, ...]
    """The assumptions that were added, because without them the model's code raises."""


def assumed_facts(unknowns: Unknowns, reasoner: Reasoner) -> list[Fact]:
    """The ranges and the assumptions. Those with alternatives are left to the paths' guards."""
    facts = unknowns.range_facts()
    met = [branch for branch, holds in explore(unknowns.meet_assumptions, reasoner, facts) if holds]
    if not met:
        raise InputError(f"no parameter setting meets --range and --assume: {unknowns.region}")
    return met[0].facts if len(met) == 1 else facts


def walks_of(unknowns: Unknowns, facts: Sequence[Fact], reasoner: Reasoner) -> list[Walk]:
    """The model at a few settings that meet the assumptions."""
    problem = unknowns.problem
    plains: list[PlainModel] = []
    failing: list[PlainModel] = []
    refusal = None

    def candidates() -> Iterator[Values]:
        yield from unknowns.draws()
        if not plains:  # An equation, for one, is never met by chance.
            for branch, holds in explore(unknowns.meet_assumptions, reasoner, facts):
                inner = [Fact(each.polynomial, is_strict=True) for each in unknowns.range_facts()]
                for extra in (inner, []) if holds else ():
                    values = reasoner.example([*branch.facts, *extra], unknowns.names)
                    if values is not None:
                        yield values

    for values in candidates():
        if unknowns.region.admits(problem, unknowns.numbers(values, Fraction)):
            try:
                plain = PlainModel(unknowns, values)
                (plains if plain.has_a_start else failing).append(plain)
            except InputError as error:
                refusal = error
        if len(plains) == _SETTINGS:
            break
    plains = plains or failing[:1]  # Then the symbolic run says what is wrong.
    if refusal and not plains:
        raise refusal
    if not plains:
        raise Obstacle("no parameter setting in fractions was found that meets the assumptions")
    return [walk(plain, reasoner.deadline) for plain in plains]


def to_symbolic(
    unknowns: Unknowns,
    facts: Sequence[Fact],
    walks: Sequence[Walk],
    given: Mapping[str, Interval],
    reasoner: Reasoner,
) -> Modelled:
    """The symbolic model. Its box is guessed, but for the intervals that are `given`."""
    whole = sorted(unknowns.whole.difference(unknowns.variables))
    guess = domains.guessed(unknowns.variables, whole, walks)
    domain = tuple(given.get(each.variable, each) for each in guess)
    domain, traces, refusals = _closed(unknowns, facts, domain, given, reasoner)
    for each in traces:
        if each.raised:
            inside = [*facts, *domains.facts_of(domain), *each.path.guards, *each.path.definitions]
            replay_error(each.raised, inside, unknowns, reasoner)
    assumptions = [*facts, *refusals]
    known = [*assumptions, *domains.facts_of(domain)]
    traces = [each for each in traces if not reasoner.is_impossible([*known, *each.path.guards])]
    endings = trace(unknowns, reasoner, known, is_terminal=True)
    _require_no_raise([*traces, *endings], known, reasoner)
    _require_distinct_actions(traces)

    frames = {each.frame for each in traces if each.frame}
    if not frames:
        raise InputError("the family refuses every parameter setting in the ranges")
    if len(frames) > 1:
        raise Obstacle("the discount or the kind of the model changes within the ranges")
    (frame,) = frames
    if frame.has_rates and frame.discount != ONE:
        raise InputError(CONTINUOUS)
    reciprocals = {
        name: divisor for each in (*traces, *endings) for name, divisor in each.reciprocals.items()
    }
    for name in sorted(reciprocals, key=len):
        # The uniformisation rate may hold a reciprocal, so all paths should know what that is.
        if reasoner.follows(Fact(reciprocals[name], is_strict=True), assumptions):
            assumptions += defining_facts(name, reciprocals[name], is_positive=True)
    model = SymbolicModel(
        domain=domain,
        parameters=unknowns.names,
        whole=unknowns.whole,
        assumptions=tuple(dict.fromkeys(assumptions)),
        paths=tuple(each.path for each in traces),
        terminal=tuple(each.path for each in endings),
        maximize=frame.maximize,
        discount=frame.discount,
        discount_rate=frame.discount_rate,
        reciprocals=reciprocals,
        modes=unknowns.mode_names,
    )
    if frame.has_rates:
        model = replace(model, rate=uniformisation_rate(model, reasoner) or ONE)
    audit(model, reasoner)
    for each in traces:
        audit_weights(model, each.path, each.weights, reasoner)
    replay(model, unknowns, walks, reasoner)
    lump_sums = dict.fromkeys(amount for each in traces for amount in each.lump_sums)
    sizes = {action: size for each in traces for action, size in each.sizes.items()}
    return Modelled(model, tuple(lump_sums), sizes, tuple(refusals))


def _closed(
    unknowns: Unknowns,
    facts: Sequence[Fact],
    domain: Domain,
    given: Mapping[str, Interval],
    reasoner: Reasoner,
) -> tuple[Domain, list[Trace], list[Fact]]:
    """Widen the box until no move leaves it, and then close the open ends that can be closed."""
    while True:
        traces = trace(unknowns, reasoner, [*facts, *domains.facts_of(domain)])
        refusals = _refusals(traces, facts, domain, reasoner)
        known = [*facts, *refusals]
        wider = domain
        for end in domains.ends_of(domain):
            leak = next(domains.leaks(domain, end, traces, known, reasoner), None)
            if leak := leak or _where_empty(unknowns, known, domain, end, reasoner):
                interval = domain[end[0]]
                if interval.variable in given:
                    raise Obstacle(
                        f"the start or a move may lie outside --domain {interval}"
                        f"{instance(leak, reasoner)}. Widen it"
                    )
                wider = domains.widened(wider, end)
        if wider == domain:
            break
        domain = wider
    for end in domains.ends_of(domain):
        if domains.bound_at(domain, end) is None and domain[end[0]].variable not in given:
            domain = domains.narrowed(domain, end, traces, known, reasoner)
    return domain, traces, refusals


def _where_empty(
    unknowns: Unknowns, facts: Sequence[Fact], domain: Domain, end: End, reasoner: Reasoner
) -> list[Fact] | None:
    """The facts of a setting that has a model, and at which a high end is below its low end.

    No trace within the box sees such a setting, at which any claim holds for want of states.
    """
    index, side = end
    interval = domain[index]
    if side > 0 or interval.low is None or interval.high is None:
        return None
    empty = [*facts, Fact(interval.low - interval.high, is_strict=True)]
    if reasoner.is_impossible(empty):
        return None
    for each in trace(unknowns, reasoner, empty, is_terminal=True):
        if not each.path.is_excluded:
            return [*empty, *each.path.guards]
    return None


def _refusals(
    traces: Sequence[Trace], facts: Sequence[Fact], domain: Domain, reasoner: Reasoner
) -> list[Fact]:
    """Conditions on the parameters without which the code raises at the start already.

    Such a setting has no model, and so nothing is claimed for it, as in a search.
    """
    variables = [interval.variable for interval in domain]
    working = []
    for each in traces:
        for start in each.starts[:1]:
            at_start = dict(zip(variables, start, strict=True))
            inside = [fact.substitute(at_start) for fact in domains.facts_of(domain)]
            if not all(reasoner.follows(fact, facts) for fact in inside):
                return []  # Then the traces may not show what the start does.
            working.append([guard.substitute(at_start) for guard in each.path.guards])
    refusals: list[Fact] = []
    for guard in (guard for each in traces if each.raised for guard in each.path.guards):
        known = [*facts, *refusals, guard]
        if not guard.polynomial.names.isdisjoint(variables) or reasoner.is_impossible(known):
            continue
        if working and all(reasoner.is_impossible([*known, *guards]) for guards in working):
            refusals.append(reasoner.opposite(guard))
    return refusals


def _require_no_raise(traces: Sequence[Trace], facts: Sequence[Fact], reasoner: Reasoner) -> None:
    for each in traces:
        if each.raised and not each.path.is_excluded:
            where = instance([*facts, *each.path.guards], reasoner)
            raise Obstacle(f"{each.raised}{where}. {NARROW} or --domain")


def _require_distinct_actions(traces: Sequence[Trace]) -> None:
    """Refuse numbers that may be one action in plain Python and two here, or the reverse."""
    actions = [choice.action for each in traces for choice in each.path.choices]
    numbers: set[Any] = {part for each in actions for part in entries_of(each) if is_number(part)}
    for lower, higher in itertools.pairwise(sorted(numbers)):
        are_whole = isinstance(lower, int) and isinstance(higher, int)
        if not are_whole and math.isclose(lower, higher, rel_tol=1e-12):
            raise Obstacle(
                f"the actions {lower} and {higher} differ only by rounding. "
                "Write an action the same way in every state"
            )
