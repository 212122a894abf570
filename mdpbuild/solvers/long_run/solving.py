"""Solving an infinite horizon: which method finds the answer, and what certifies it."""

import math
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np

from mdpbuild.errors import InputError, LimitError, warn
from mdpbuild.limits import count, current_limits
from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.ends import end_states
from mdpbuild.matrices.rational import in_fractions
from mdpbuild.mdp import MDP
from mdpbuild.solvers.induction import Reached
from mdpbuild.solvers.long_run import bounds, totals
from mdpbuild.solvers.long_run.chain import PolicyValue
from mdpbuild.solvers.long_run.linear import Singular
from mdpbuild.solvers.long_run.problem import Problem
from mdpbuild.solvers.long_run.stage import LongRun
from mdpbuild.solvers.long_run.value_iteration import Iterated, iterate
from mdpbuild.solvers.table import SOLVERS, Solver
from mdpbuild.solvers.terminal import terminal_costs

_FEW_STATES = 500  # Up to here, solving a policy's equations costs less than iterating.
_STEPS_PER_EVALUATION = 300  # About what policy iteration costs, in value steps on flat matrices.
_MOST_EXACT_STATES = 5000


def solve_long_run(
    mdp: MDP, solver: Solver, discount: Fraction, terminal_values: list[Any] | None
) -> LongRun:
    """The optimal totals, or averages and relative values, of all states."""
    if solver.exact and mdp.rational is None:
        in_fractions(mdp)  # It refuses.
    plan = _Plan(mdp, solver, discount, terminal_values)
    with np.errstate(over="ignore", invalid="ignore"):
        stage = plan.solve()
    if stage.reached.previous.dtype != object and not np.isfinite(stage.reached.previous).all():
        raise InputError("the values overflow. Use smaller costs.")
    return stage


@dataclass
class _Plan:
    mdp: MDP
    solver: Solver
    discount: Fraction
    terminal_values: list[Any] | None
    steps: int = 1

    def solve(self) -> LongRun:
        mdp, size, guess = self.mdp, self.mdp.size, None
        is_plain = self.discount < 1 or not self._ends.any()
        if is_plain and size.states > _FEW_STATES and not self.solver.exact:
            # A model of events is far larger flat, which is how policy iteration needs it.
            worth = _STEPS_PER_EVALUATION * max(size.nonzeros / size.transitions, 1)
            guess = self._iterated(min(worth, current_limits().max_stages))
            if guess.settled:
                return self._from_iteration(guess)
        try:
            return self._by_policy_iteration(None if guess is None else guess.values)
        except (LimitError, Singular) as error:
            if self.solver.exact:
                return self._inexact(str(error) or "floats cannot solve its equations")
            if (
                is_plain
                and (last := self._iterated(current_limits().max_stages, damped=True)).settled
            ):
                return self._from_iteration(last)
            if isinstance(error, LimitError):
                raise
            raise InputError(
                f"a policy of this model of {count(len(mdp.states))} states takes so long to end "
                "or to come back that floats cannot solve its equations. Give a discount or a "
                "horizon."
            ) from None

    def _iterated(self, most_steps: float, damped: bool = False) -> Iterated:
        result = iterate(self.mdp, self.discount, most_steps, damped)
        self.steps += result.steps
        return result

    @cached_property
    def _ends(self) -> Array:
        return end_states(self.mdp)

    def _step(self, mdp: MDP) -> bounds.Step:
        solver = SOLVERS["native"] if self.solver.exact else self.solver
        advance = solver.bellman_steps(mdp, float(self.discount))
        return lambda values: advance(values, 0, 1)[0].values

    def _from_iteration(self, result: Iterated) -> LongRun:
        values, size = result.values, len(result.values)
        if self.discount < 1:
            offset = result.increment / float(1 - self.discount)
            return replace(self._discounted(values, offset, values + offset), noise=result.noise)
        gain = np.full(size, result.increment)
        error = bounds.common_gain_error(self.mdp, self._step(self.mdp), values, gain)
        stage = self._stage(
            self.mdp, values, values, error, with_total=np.zeros(size, bool), gain=gain
        )
        return replace(stage, noise=result.noise)

    def _discounted(self, relative: Array, offset: float, values: Array) -> LongRun:
        leak = float(1 - self.discount)
        error = bounds.discounted_error(self.mdp, self._step(self.mdp), relative, offset, leak)
        return self._stage(
            self.mdp, values, relative, error, with_total=np.ones(len(values), bool), gain=None
        )

    def _stage(
        self, mdp: MDP, values: Array, relative: Array, errors: Any, **fields: Any
    ) -> LongRun:
        errors = np.asarray(errors, float)
        if (rate := self.mdp.stage_rate) and not (has_total := fields["with_total"]).all():
            errors = np.where(has_total, errors, errors * float(rate) * 1.001)
        worst = float(errors.max())
        reached = Reached(math.inf, values, relative, None, self.steps, worst)
        rate = self.discount if values.dtype == object else float(self.discount)
        return LongRun(mdp, rate, reached, errors=errors, in_floats=self.mdp, **fields)

    def _inexact(self, cause: str) -> LongRun:
        stage = replace(self, solver=SOLVERS["native"]).solve()
        warn(f"this result is not exact, but within {stage.error_bound:.1e}: {cause}")
        return stage

    def _by_policy_iteration(self, guess: Array | None) -> LongRun:
        problem = Problem(self.mdp, self.discount, self._ends, self._terminal(self.mdp, False))
        value = problem.solve(problem.first_policy(guess))
        mdp = self.mdp
        if self.solver.exact:
            if len(mdp.states) > _MOST_EXACT_STATES * current_limits().max_exact_work / 1e9:
                raise LimitError("the model has too many states for --max-exact-work")
            mdp = in_fractions(mdp)
            problem = Problem(mdp, self.discount, self._ends, self._terminal(mdp, True), problem)
            value = problem.solve(value.policy)
        plain = (lambda x: x) if self.solver.exact else (lambda x: np.asarray(x, float))
        chosen, size = problem.chosen(value), len(mdp.states)
        if self.discount < 1:
            relative, values = plain(value.bias), plain(value.bias + value.offset)
            if self.solver.exact:
                stage = self._stage(
                    mdp, values, relative, 0, with_total=np.ones(size, bool), gain=None
                )
            else:
                stage = self._discounted(relative, float(value.offset), values)
            return replace(stage, chosen=chosen)

        gain, has_total = plain(value.gain), value.gain == 0
        if has_total.any():
            has_total &= ~totals.oscillating(value)
        errors = 0 if self.solver.exact else self._errors(problem, value, has_total)
        relative = plain(value.bias) + problem.terminal
        values, rank = relative, gain if (gain != gain[0]).any() else None
        if problem.infinite.any():
            values = np.where(problem.infinite, mdp.sign * math.inf, relative)
            rank, errors = (
                mdp.sign * problem.infinite.astype(int),
                np.where(problem.infinite, 0, errors),
            )
        fields = {
            "must_arrive": problem.must_arrive,
            "with_total": has_total,
            "gain": gain,
            "chosen": chosen,
            "rank": rank,
        }
        return self._stage(mdp, values, relative, errors, **fields)

    def _terminal(self, mdp: MDP, exact: bool) -> Array:
        """Without a discount, a terminal value counts in an end state only."""
        costs = terminal_costs(mdp, self.terminal_values, exact)
        return np.where(self._ends & (self.discount == 1), costs, 0 * costs)

    def _errors(self, problem: Problem, value: PolicyValue, has_total: Array) -> Array:
        process, terminal = problem.process, problem.terminal
        step, errors = self._step(process.layout.mdp), np.full(len(has_total), math.inf)

        def shifted(values: Array) -> Array:
            """The terminal values were moved into the costs, which the solver knows nothing of."""
            return step(values + terminal) - terminal

        more = bounds.step_rounding(self.mdp, 2 * float(np.abs(terminal).max())) * terminal.any()
        if not has_total.all():
            gain, bias = value.gain.astype(float), value.bias.astype(float)
            errors[:] = bounds.common_gain_error(process.layout.mdp, shifted, bias, gain) + more
            if (gain != gain[0]).any():
                finer = bounds.gain_errors(process, shifted, value, more)
                errors = errors if finer is None else np.minimum(errors, finer)
        if has_total.any():
            is_clear = (np.abs(value.gain) > errors)[~has_total].all()
            may_stay = not problem.must_arrive
            found = (
                bounds.total_errors(process, shifted, value, has_total, may_stay, more)
                if is_clear
                else None
            )
            errors[has_total] = math.inf if found is None else found[has_total] + more
        return errors
