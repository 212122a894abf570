"""From a job to its MDP, and to its model's own functions."""

import math
from collections.abc import Iterable

from mdpbuild.builder import build
from mdpbuild.builder.cutting import variables_of
from mdpbuild.errors import InputError, StillGrowing, TooLarge
from mdpbuild.jobs.job import Job
from mdpbuild.mdp import MDP
from mdpbuild.mdp.goals import goal_states, stopping_states, with_goal
from mdpbuild.stepping import Stepper


def build_job(job: Job, states: Iterable[object] = (), use: str = "native") -> MDP:
    """The job's MDP, with `states` among its starts if it is yet to be built.

    `use` (see `Size.memory`) lets a job that is too large be refused before it is built. Of a
    model that keeps growing or is known to be too large, what a finite horizon can reach is built.
    """
    job.require_cuttable()
    assert not job.grow, "its box must be grown first"
    model, box = job.model, job.within
    if isinstance(model, MDP):
        return ended(job, model)
    named = [job.state(each) for each in states]
    try:
        try:
            starts = job.family.starts(job.parameters, named, None if job.depth else use)
            return ended(job, build(model, starts, within=box, depth=job.depth))
        except TooLarge:
            if box or job.depth or use == "flat" or not job.family.is_short(job.parameters):
                raise
        except StillGrowing as error:
            limited = [*(box.to_dict() if box else ()), model.clock]
            if box and (uncut := [each for each in variables_of(model) if each not in limited]):
                raise StillGrowing(f"{error} The box does not limit {', '.join(uncut)}.") from None
            if (
                box
                or job.depth
                or model.clock
                or model.scenario()
                or model.horizon in (None, math.inf)
            ):
                raise
        starts = job.family.starts(job.parameters, named, None)
        return ended(job, build(model, starts, depth=int(job.require_horizon())))
    except InputError as error:
        raise job.family.blamed(job.parameters, error) from error


def ended(job: Job, mdp: MDP) -> MDP:
    """An MDP of the job's model, made to end at the goal if there is one."""
    return with_goal(mdp, job.goal, job.probability, job.avoid)


def stepper_of(job: Job, mdp: MDP) -> Stepper:
    """The functions of the job from which `mdp` was built."""
    goal = set(mdp.states.take(goal_states(mdp))) if job.goal else set()
    avoided = set(mdp.states.take(stopping_states(mdp))) if job.avoid else set()
    stepper = Stepper(job.model, goal, job.probability, avoided, float(mdp.stage_rate or 1))
    if job.within:
        stepper.cut_to(job.within, mdp.states.variables)
    return stepper
