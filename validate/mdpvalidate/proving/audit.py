"""That each path is a row of a Markov decision process, and a rate at which to uniformise."""

import itertools
from collections import Counter
from collections.abc import Iterator, Sequence

from mdpbuild.matrices.labels import label_text
from mdpvalidate.proving.obstacles import Obstacle
from mdpvalidate.proving.polynomials import Fact, Polynomial, total, unknown
from mdpvalidate.proving.reasoning import Reasoner, equation
from mdpvalidate.proving.symbolic import Move, Path, SymbolicModel

NARROW = "Narrow the ranges, or add --assume"


def facts_on(model: SymbolicModel, path: Path) -> list[Fact]:
    return [*model.assumptions, *model.inside(model.state), *path.guards, *path.definitions]


def instance(facts: Sequence[Fact], reasoner: Reasoner) -> str:
    """A phrase with numbers that meet the facts, or nothing if none are found."""
    values = reasoner.example(facts) or {}
    listed = " ".join(f"{name}={value}" for name, value in values.items() if name[0] != "(")
    return f", as at {listed}" if listed else ""


def audit(model: SymbolicModel, reasoner: Reasoner) -> None:
    """Raise `Obstacle` unless the model is valid at every state and parameter setting."""

    def require(goals: Sequence[Fact], facts: Sequence[Fact], fault: str) -> None:
        for goal in goals:
            if not reasoner.follows(goal, facts):
                raise Obstacle(f"{fault}{instance([*facts, goal.negated()], reasoner)}. {NARROW}")

    weight = "probability" if model.rate is None else "rate"
    for path in model.paths:
        if path.is_excluded:
            continue
        facts = facts_on(model, path)
        discounts = [model.discount, 1 - model.discount, model.discount_rate]
        require(list(map(Fact, discounts)), facts, "the discount may be out of its range")
        actions = [choice.action for choice in path.choices]
        if not actions or len(set(actions)) < len(actions):
            fault = "lists an action twice" if actions else "has no action"
            raise Obstacle(f"a state {fault}{instance(facts, reasoner)}")
        for choice in path.choices:
            under = f"under the action {label_text(choice.action)}"
            weights = [move.weight for move in choice.moves]
            require(
                list(map(Fact, [*weights, choice.ending])),
                facts,
                f"a {weight} may be negative {under}",
            )
            if model.rate is None:
                fault = f"the probabilities may not sum to 1 {under}"
                require(equation(total(weights) + choice.ending - 1), facts, fault)
            else:
                fault = f"the rates {under} may sum to more than {model.rate}"
                require([Fact(model.rate - total(weights))], facts, fault)


def audit_weights(
    model: SymbolicModel, path: Path, weights: Sequence[Polynomial], reasoner: Reasoner
) -> None:
    """Raise `Obstacle` for a negative weight, which another one for its next state may hide."""
    facts = facts_on(model, path)
    for weight in weights:
        if not reasoner.follows(Fact(weight), facts):
            where = instance([*facts, Fact(weight).negated()], reasoner)
            raise Obstacle(f"the probability or rate {weight} may be negative{where}. {NARROW}")


def uniformisation_rate(model: SymbolicModel, reasoner: Reasoner) -> Polynomial:
    """The sum of the distinct rates, each at its largest. `audit` confirms that it is enough.

    The least bound would be a poor choice: two neighbours move in step only if the rate has room
    for the transitions of both.
    """
    needed: Counter[tuple[Polynomial, object]] = Counter()
    for path in model.paths:
        facts = facts_on(model, path)
        for choice in path.choices:
            rates: Counter[tuple[Polynomial, object]] = Counter()
            for move in choice.moves:
                bound = _largest(model, move.weight, facts, reasoner)
                # Equal numbers may be the rates of unrelated events, as equal names are not.
                rates[bound, None if bound.names else _direction(model, move)] += 1
            needed |= rates
    return total(bound * count for (bound, _), count in needed.items())


def _direction(model: SymbolicModel, move: Move) -> tuple[Polynomial, ...]:
    return tuple(after - before for after, before in zip(move.state, model.state, strict=True))


def _largest(
    model: SymbolicModel, rate: Polynomial, facts: Sequence[Fact], reasoner: Reasoner
) -> Polynomial:
    names = sorted(rate.names.intersection(model.variables))
    for corner in itertools.product(*(list(_edges(model, name, facts)) for name in names)):
        bound = rate.substitute(dict(zip(names, corner, strict=True)))
        if reasoner.follows(Fact(bound - rate), facts):
            return bound
    raise Obstacle(
        f"the rate {rate} has no bound that the prover can find, so it cannot uniformise. Limit "
        "the states, and give a limit that is a parameter a range of whole numbers, such as 1::1"
    )


def _edges(model: SymbolicModel, name: str, facts: Sequence[Fact]) -> Iterator[Polynomial]:
    """The values of a variable at which one of the facts becomes tight."""
    for fact in reversed(facts):
        slope = fact.polynomial.terms.get((name,), 0)
        edge = unknown(name) - fact.polynomial * slope
        if abs(slope) == 1 and edge.names.isdisjoint(model.variables):
            yield edge
