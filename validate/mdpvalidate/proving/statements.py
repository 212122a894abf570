"""What exactly a certificate proves, and when that carries over to an infinite horizon."""

from collections.abc import Sequence

from mdpbuild.matrices.labels import label_text
from mdpvalidate.proving.candidates import inequality_text
from mdpvalidate.proving.certificates import ActionGoal, Certificate, MonotoneGoal, ValueGoal
from mdpvalidate.proving.polynomials import ONE, ZERO, Fact
from mdpvalidate.proving.symbolic import Interval, SymbolicModel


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
    order = [label_text(action) for action in sorted(goal.ranks, key=goal.ranks.__getitem__)]
    variables = " or ".join(goal.variables)
    if goal.is_threshold:
        first, second = order[:: goal.sign]
        return f"changes its action at most once as {variables} rises, from {first} to {second}"
    direction = "lower" if goal.sign > 0 else "higher"
    return f"never takes a {direction} action as {variables} rises, with {' < '.join(order)}"


def scope(model: SymbolicModel, region: str, refusals: Sequence[Fact]) -> str:
    """A sentence on the states and parameters for which every proved claim holds."""
    text = f"This holds for all whole numbers {' and '.join(map(_bounds, model.domain))}"
    text += f", and all parameters in {region}" if region else ", at these parameters"
    if refusals:
        text += f" for which the model exists, which needs {' and '.join(map(str, refusals))}"
    elif any(path.is_excluded for path in model.paths):
        text += " for which the model exists"
    text += ", in exact arithmetic."
    if model.rate is not None:
        text += (
            f" The horizon counts steps of the model uniformised at the rate {model.rate}, or more."
        )
    return text


def _bounds(interval: Interval) -> str:
    if interval.low is None and interval.high is None:
        return interval.variable
    if interval.high is None:
        return f"{interval.variable} >= {interval.low}"
    if interval.low is None:
        return f"{interval.variable} <= {interval.high}"
    return f"{interval.low} <= {interval.variable} <= {interval.high}"


def carries_over(certificate: Certificate) -> tuple[str, ...]:
    """A sentence for each criterion of an infinite horizon that the proof bears on."""
    model = certificate.model
    # The criterion is discounted where this is above 0.
    loss = 1 - model.discount if model.rate is None else model.discount_rate
    sentences = []
    if loss != ZERO:
        sentences.append(
            "It carries over to the discounted infinite horizon where value iteration converges "
            "to the optimal values, as it does if the states are finite or the amounts bounded."
        )
    if loss.names or loss == ZERO:
        average = (
            "It carries over to the long-run average where the relative values are limits of "
            "those of finite horizons"
        )
        if (loss.names and model.discount != ONE) or model.discount_rate.names:
            average += ", or of discounted ones within the ranges"
        if _is_of_differences(certificate):
            sentences.append(f"{average}.")
        total = (
            "It carries over to an undiscounted total only where the values of finite horizons "
            "tend to the optimal total, as with amounts of one sign and no terminal values"
        )
        if not isinstance(certificate.goal, ValueGoal):
            total += ", and where the policy attains that total"
        sentences.append(f"{total}. That they converge is not enough.")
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
