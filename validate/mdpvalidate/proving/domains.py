"""The box of states: a guess from those that the start reaches, and the proof that it is closed."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace

from mdpvalidate.proving.plain import Walk
from mdpvalidate.proving.polynomials import ZERO, Fact, Point, Polynomial, to_polynomial, unknown
from mdpvalidate.proving.reasoning import Reasoner
from mdpvalidate.proving.symbolic import Interval
from mdpvalidate.proving.tracing import Trace

Domain = tuple[Interval, ...]
End = tuple[int, int]
"""The index of a variable, and 1 for its low end or -1 for its high end."""


def ends_of(domain: Domain) -> list[End]:
    return list(itertools.product(range(len(domain)), (1, -1)))


def bound_at(domain: Domain, end: End) -> Polynomial | None:
    index, side = end
    return domain[index].low if side > 0 else domain[index].high


def with_bound(domain: Domain, end: End, bound: Polynomial | None) -> Domain:
    index, side = end
    interval = domain[index]
    changed = replace(interval, low=bound) if side > 0 else replace(interval, high=bound)
    return (*domain[:index], changed, *domain[index + 1 :])


def within_end(domain: Domain, end: End, point: Point) -> Fact | None:
    bound = bound_at(domain, end)
    return None if bound is None else Fact((point[end[0]] - bound) * end[1])


def facts_of(domain: Domain) -> list[Fact]:
    """That the general state is in the box."""
    state = tuple(unknown(interval.variable) for interval in domain)
    return [fact for end in ends_of(domain) if (fact := within_end(domain, end, state))]


def guessed(variables: Sequence[str], whole: Sequence[str], walks: Sequence[Walk]) -> Domain:
    """Each end is a number, or a number and some `whole` parameters, that fits all the walks."""
    domain = tuple(Interval(name, None, None) for name in variables)
    parameters = [unknown(name) for name in whole]
    shapes = [
        ZERO,
        *parameters,
        *(-each for each in parameters),
        *(2 * each for each in parameters),
    ]
    shapes += [one + other for one, other in itertools.combinations(parameters, 2)]
    for end in ends_of(domain):
        extremes = [_extreme(each, end) for each in walks]
        for shape in shapes:
            rests = {
                None if extreme is None else extreme - shape.at(walk.plain.values)
                for extreme, walk in zip(extremes, walks, strict=True)
            }
            if len(rests) == 1 and (rest := rests.pop()) is not None:
                domain = with_bound(domain, end, shape + rest)
                break
    return domain


def _extreme(walk: Walk, end: End) -> int | None:
    """The furthest value towards an end, unless the walk was going further when it stopped."""
    index, side = end
    furthest = min if side > 0 else max
    extreme = furthest(state[index] for state in walk.states)
    early = furthest(state[index] for state in walk.states[: len(walk.states) // 2 + 1])
    return int(extreme) if walk.is_complete or early == extreme else None


def leaks(
    domain: Domain, end: End, traces: Sequence[Trace], facts: Sequence[Fact], reasoner: Reasoner
) -> Iterator[list[Fact]]:
    """The facts of each way in which a start or a move may be beyond one end of the box."""
    variables = [interval.variable for interval in domain]
    for each in traces:
        known = [*facts, *each.path.guards, *each.path.definitions]
        of_parameters = [fact for fact in known if fact.polynomial.names.isdisjoint(variables)]
        ways = [(start, of_parameters) for start in each.starts]
        for move in (move for choice in each.path.choices for move in choice.moves):
            is_taken = Fact(move.weight, is_strict=True)
            ways.append((move.state, [*known, *facts_of(domain), is_taken]))
        for point, given in ways:
            inside = within_end(domain, end, point)
            if inside and not reasoner.is_impossible([*given, inside.negated()]):
                yield [*given, inside.negated()]


def widened(domain: Domain, end: End) -> Domain:
    """The next guess for an end that leaks. Counts often go down to 0 and no further."""
    bound = bound_at(domain, end)
    may_be_zero = end[1] > 0 and bound is not None and bound.constant > 0
    return with_bound(domain, end, ZERO if may_be_zero else None)


def narrowed(
    domain: Domain, end: End, traces: Sequence[Trace], facts: Sequence[Fact], reasoner: Reasoner
) -> Domain:
    """The box with an open end closed at a number that the code compares with, if that is closed.

    That finds a limit which is too far for a walk, or which depends on the parameters.
    """
    index, side = end
    variables = [interval.variable for interval in domain]
    variable = unknown(variables[index])
    bounds: dict[Polynomial, None] = {}
    for guard in (guard for each in traces for guard in each.path.guards):
        slope = guard.polynomial.terms.get((variables[index],), 0)
        edge = variable - guard.polynomial * slope
        if abs(slope) == 1 and edge.names.isdisjoint(variables) and reasoner.is_whole(edge):
            bounds.update(dict.fromkeys(edge + to_polynomial(step) for step in (-1, 0, 1)))
    for bound in sorted(bounds, key=lambda each: -side * each.constant):
        closed = with_bound(domain, end, bound)
        if not any(leaks(closed, end, traces, facts, reasoner)):
            return closed
    return domain
