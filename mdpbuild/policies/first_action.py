"""What a policy does in the state where it starts."""

from typing import Any

from mdpbuild.errors import InputError
from mdpbuild.matrices.labels import RandomisedAction
from mdpbuild.mdp import MDP
from mdpbuild.policies.instance import Instance
from mdpbuild.policies.rules import MatrixFree
from mdpbuild.policies.trial import Trial

_NO_ONE_START = (
    "--show action: the model has a start distribution, and an action belongs to one state. "
    "Name that with --state."
)


def require_one_start(instance: Instance) -> None:
    """Refuse a start distribution without building the model."""
    model = instance.problem.model
    distribution = model.start_probabilities if isinstance(model, MDP) else model.start_distribution
    if distribution and not instance.starts:
        raise InputError(_NO_ONE_START)


def first_action(trial: Trial) -> Any:
    """The action, which may be a `RandomisedAction`. It is None if no time step is left."""
    instance = trial.instance
    if instance.state is None:
        raise InputError(_NO_ONE_START)
    if not instance.problem.horizon_from(instance.state):
        return None
    mdp = trial.plan.mdp
    rule = trial.plan.rule(instance.horizon)
    if isinstance(rule, MatrixFree):
        return "random"
    state = mdp.index(instance.state)
    if rule.start is None or rule.chance is None:
        return mdp.actions[rule.action[state]]
    entries = range(rule.start[state], rule.start[state + 1])
    chances = [(mdp.actions[rule.action[k]], float(rule.chance[k])) for k in entries]
    possible = [(action, chance) for action, chance in chances if chance]
    return possible[0][0] if len(possible) == 1 else RandomisedAction(possible)
