"""What exactly a certificate proves, and when that carries over to an infinite horizon."""

from collections.abc import Mapping, Sequence

from mdpbuild.matrices.labels import label_text
from mdpbuild.problems.grid import exact_text
from mdpbuild.problems.ranges import Range, Region
from mdpvalidate.proving.candidates import inequality_text
from mdpvalidate.proving.certificates import ActionGoal, Certificate, MonotoneGoal, ValueGoal
from mdpvalidate.proving.checker_facts import Known
from mdpvalidate.proving.polynomials import ZERO, Fact
from mdpvalidate.proving.symbolic import SymbolicModel


def statement(certificate: Certificate) -> str:
    """The claim in full. `scope` says for which states and parameters it is."""
    goal = certificate.goal
    if isinstance(goal, ActionGoal):
        action = label_text(goal.action)
        return f"At every finite horizon, the action {action} is optimal in each state that has it."
    if isinstance(goal, MonotoneGoal):
        return f"At every finite horizon, some optimal policy {_policy_shape(goal)}."
    inequalities = {each.inequality.name: each.inequality for each in certificate.inductions}
    texts = [inequality_text(certificate.model, inequalities[name]) for name in goal.inequalities]
    return f"At every finite horizon, the optimal values have {' and '.join(texts)}."


def _policy_shape(goal: MonotoneGoal) -> str:
    order = list(map(label_text, goal.order))
    noun = "action" if goal.entry is None else f"action[{goal.entry}]"
    variables = " or ".join(goal.variables)
    if goal.is_threshold:
        first, second = order[:: goal.sign]
        return f"changes its {noun} at most once as {variables} rises, from {first} to {second}"
    direction = "lower" if goal.sign > 0 else "higher"
    return f"never takes a {direction} {noun} as {variables} rises, with {' < '.join(order)}"


def scope(model: SymbolicModel, region: Region, refusals: Sequence[Fact]) -> str:
    """A sentence on the states and parameters for which every proved claim holds."""
    states = ", ".join(_between(each.variable, each.low, each.high) for each in model.domain)
    text = f"What is proved holds in exact arithmetic, for all whole numbers {states}"
    if region:
        text += f", and for all {', '.join(map(_range_text, region.ranges))}"
    if region.assumptions:
        text += f" with {region.assumed}"
    if refusals or any(path.is_excluded for path in model.paths):
        text += " at which the model exists"
    if refusals:
        text += f", which needs {' and '.join(map(str, refusals))}"
    if model.rate is not None:
        text += f". The horizon counts steps, uniformised at a rate of at least {model.rate}"
    return f"{text}."


def numberings(modes: Mapping[str, Sequence[str]]) -> list[str]:
    """A sentence for each variable whose values the code has as strings or enum members."""
    sentences = []
    for variable, names in modes.items():
        pairs = ", ".join(f"{number} for {name}" for number, name in enumerate(names))
        sentences.append(f"The values of {variable} are numbered: {pairs}.")
    return sentences


def _range_text(given: Range) -> str:
    if given.length:
        return f"distributions {given.name}"
    ends = [None if end is None else exact_text(end) for end in (given.low, given.high)]
    text = _between(given.name, *ends)
    return f"whole {text}" if given.is_whole else text


def _between(name: str, low: object, high: object) -> str:
    if high is None:
        return name if low is None else f"{name} >= {low}"
    return f"{name} <= {high}" if low is None else f"{low} <= {name} <= {high}"


def carries_over(certificate: Certificate) -> tuple[str, ...]:
    """A sentence for each criterion of an infinite horizon that the proof bears on."""
    model = certificate.model
    # The criterion is discounted where this is above 0.
    loss = 1 - model.discount if model.rate is None else model.discount_rate
    is_of_policy = not isinstance(certificate.goal, ValueGoal)
    sentences = []
    if loss:
        attained = " and a policy of that shape attains them" if is_of_policy else ""
        sentences.append(
            "The result carries over to the discounted infinite horizon if value iteration "
            f"converges to the optimal values{attained}. That is so if the costs or rewards and "
            "the terminal values are bounded."
        )
    # A strict assumption counts as weak here, since the discount need only tend to its limit.
    closure = Known(frozenset(Fact(each.polynomial) for each in model.assumptions), model.whole)
    if closure.implies(Fact(loss, is_strict=True)):
        return tuple(sentences)
    subject = "At undiscounted settings in the ranges, the result" if loss else "The result"
    if _is_of_differences(certificate):
        average = (
            f"{subject} carries over to the long-run average if the relative values are the "
            "limit of the finite-horizon ones."
        )
        if loss:
            average += " They may also be the limit of discounted ones within the ranges."
        sentences.append(average)
    sentences.append(
        f"{subject} carries over to an undiscounted total if the finite-horizon values converge "
        "to the optimal total, and not to some other limit. That is so with costs or rewards of "
        "one sign and no terminal values."
    )
    if is_of_policy:
        sentences.append("A policy of the claimed shape must also attain that undiscounted total.")
    return tuple(sentences)


def _is_of_differences(certificate: Certificate) -> bool:
    """Whether the claim stays as it is if one number is taken from all values."""
    goal = certificate.goal
    claimed = goal.inequalities if isinstance(goal, ValueGoal) else ()
    return not any(
        sum((term.size * term.sign for term in each.inequality.terms), ZERO)
        for each in certificate.inductions
        if each.inequality.name in claimed
    )
