"""What `solve_constrained` returns."""

from mdpbuild._support.numerals import Horizon, to_horizon
from mdpbuild.errors import InputError
from mdpbuild.matrices.labels import Label, label_text
from mdpbuild.policies.expectation import count_of
from mdpbuild.policies.trial import Trial


class ConstrainedSolution:
    """The best policy under constraints, from the start. `solve_constrained` makes one.

    Attributes
    ----------
    value, average
        As in an `Evaluation`.
    counters
        The total of each named count or, where there is no `value`, its average.
    prices
        For each limited count, what one more unit of slack is worth.
    """

    def __init__(self, trial: Trial) -> None:
        self._problem = problem = trial.problem
        self._optimum = found = problem.constrained
        self.value, self.average = found.expected
        self.counters = {
            name: count_of(found.plan, problem.state, name) for name in problem.counter_names
        }
        self.prices = dict.fromkeys((each.name for each in found.constraints), 0.0)
        for each, price in zip(found.constraints, found.prices, strict=True):
            self.prices[each.name] += price

    def __repr__(self) -> str:
        return (
            f"ConstrainedSolution(value={self.value}, average={self.average}, prices={self.prices})"
        )

    def probabilities(
        self, state: object = None, horizon: Horizon | None = None
    ) -> dict[Label, float]:
        """The chance of each action that the policy may take.

        The defaults are those of the start.
        """
        problem, job = self._problem, self._problem.job
        position = problem.start if state is None else job.position(problem.mdp, state)
        longest = job.horizon_from(label := problem.mdp.states[position])
        horizon = longest if horizon is None else to_horizon(horizon)
        if horizon > longest or (horizon < longest and (job.dial or longest == float("inf"))):
            raise InputError(
                f"state {label_text(label)} is not solved at horizon {horizon}, but at {longest}"
            )
        return self._optimum.probabilities(position, horizon)
