"""`--tune` under `--guarantee`: the candidate's best keyword values at one parameter setting."""

from collections.abc import Generator
from dataclasses import asdict, replace
from functools import partial

from mdpbuild.matrices.labels import label_text, shown_json
from mdpbuild.policies.evaluation import Evaluator
from mdpbuild.policies.instance import Instance
from mdpbuild.policies.tuning import AllUnstable
from mdpbuild.showing.tuning import tuning_text
from mdpvalidate.run.findings import Doubt, Finding, Note, TunedAt
from mdpvalidate.run.heuristics import PlainPolicy
from mdpvalidate.run.plans import AsAction


def tuned_candidate(
    candidate: PlainPolicy, evaluator: Evaluator, first: Instance
) -> Generator[Finding, None, PlainPolicy | None]:
    """The candidate with its best values put in, or None if it is unstable with all of them."""
    parameters = first.problem.parameters
    place = f"At {parameters}" if str(parameters) else "Tuned"
    if first.starts:  # The model has several initial states, and each is tuned for.
        place += f" from state {label_text(first.state)}"
    # As in any check, the function may give a value before its action.
    as_action = AsAction(first.mdp.actions)
    plan = partial(candidate.policy.plan, action_in=lambda answer: as_action(answer)[1])  # type: ignore[call-arg]
    try:
        policy, values, tuning = evaluator.tuned(replace(candidate.policy, plan=plan))
    except AllUnstable:
        yield Doubt(
            f"{place}: its result does not converge as the box grows, at any value of --tune."
        )
        return None
    yield Note(f"{place}: {tuning_text(values, tuning)}")
    yield TunedAt(
        {
            "scenario": parameters.to_dict(),
            **shown_json({"state": first.state, "tuned": values, "tuning": asdict(tuning)}),
        }
    )
    return PlainPolicy(policy, candidate.kind, values)
