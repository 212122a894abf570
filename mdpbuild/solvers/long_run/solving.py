"""Solving an infinite horizon: which method is tried when, and whether its answer is certified."""

import math
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property, partial
from typing import Any

import numpy as np

from mdpbuild._support.numerals import to_discount
from mdpbuild.errors import InputError, LimitError, unwarned, warn
from mdpbuild.limits import count, current_limits, use_limits
from mdpbuild.matrices.arrays import Array, offsets
from mdpbuild.mdp import MDP
from mdpbuild.mdp.ends import end_states
from mdpbuild.mdp.rational import as_written, in_fractions, looks_rounded
from mdpbuild.mdp.restricting import restricted
from mdpbuild.mdp.starts import initial_of
from mdpbuild.solvers.induction import Iterate
from mdpbuild.solvers.long_run import figures, graphs, value_iteration
from mdpbuild.solvers.long_run.elimination import TooMuchWork, shared_budget
from mdpbuild.solvers.long_run.figures import OptimalValues
from mdpbuild.solvers.long_run.linear import Singular
from mdpbuild.solvers.long_run.optimum import estimate_of, has_earlier_policy
from mdpbuild.solvers.long_run.process import EPSILON, OVERFLOW, Process, process_of, to_floats
from mdpbuild.solvers.long_run.shares import shares_from
from mdpbuild.solvers.long_run.stage import ACCURACY, LongRun
from mdpbuild.solvers.registry import SOLVERS, Solver
from mdpbuild.solvers.terminal import terminal_costs

_FEW_STATES = 500  # Up to here, solving a policy's equations costs less than iterating.
_STEPS_PER_EVALUATION = 300  # About what policy iteration costs, in value steps on flat matrices.
# Fractions are tried only on a model that is within at least one of these two limits.
_MOST_EXACT_STATES = 5000
_MOST_EXACT_TRANSITIONS = 100_000
_FEW_TRANSITIONS = 20_000  # Up to here, fractions are quick enough to decide what seems a tie.
_UNDERFLOW = 1e-280  # An absolute error that is always accepted, so that a value may be 0.
_NEARLY_EQUAL = 1000  # Totals this many times their span have lost three digits of differences.
_NEARLY_ZERO = 1e-10  # Beside the largest cost, an uncertified average this small may be 0.


def solve_long_run(
    mdp: MDP, solver: Solver, discount: Fraction, terminal_values: list[Any] | None
) -> LongRun:
    """The optimal totals, or averages and relative values, of all states."""
    if solver.exact and mdp.rational is None:
        in_fractions(mdp)  # This raises the error that says why the model has no exact form.
    plan = _Plan(mdp, solver, discount, terminal_values)
    with np.errstate(all="ignore"):  # What is not finite gets no bound.
        return plan.exactly() if solver.exact else plan.solve()


def estimate_long_run(mdp: MDP) -> LongRun:
    """The same figures for the MDP's own discount, but they may come without bounds."""
    plan = _Plan(mdp, SOLVERS["native"], Fraction(to_discount(mdp.discount)), None)
    with np.errstate(all="ignore"):
        return plan.solve(needs_bounds=False)


def stationary_shares(chain: MDP) -> Array:
    """The long-run share of each state from the start, for an MDP with one action in each."""
    process, _ = process_of(chain, Fraction(1))
    try:
        with np.errstate(all="ignore"), shared_budget():
            shares = shares_from(process, initial_of(chain))
    except TooMuchWork:
        raise _uncertified(len(chain.states)) from None
    shares = shares[: len(chain.states)]
    return shares / math.fsum(shares)


def _uncertified(states: int) -> LimitError:
    """The refusal of a figure that no method within the limits could certify."""
    way_out = "Give a discount or a finite horizon, or make the model smaller"
    return LimitError(
        f"a policy of this model of {count(states)} states takes so long to end or to come back, "
        f"or so much cancels in it, that floats give no answer to within {ACCURACY:g}, and the "
        f"model is too large to solve in more digits. {way_out}, or raise --max-exact-work from "
        f"{current_limits().max_exact_work:g}."
    )


@dataclass
class _Plan:
    """An infinite-horizon problem, with the methods that are tried on it in turn."""

    mdp: MDP
    solver: Solver
    discount: Fraction
    terminal_values: list[Any] | None
    steps: int = 1

    def exactly(self) -> LongRun:
        """The answer in fractions or, if that is past a limit, in floats with a warning."""
        try:
            return self._along_graph(self._exact_mdp(), exact=True)[0]
        except LimitError as error:
            stage = replace(self, solver=SOLVERS["native"]).solve()
            warn(f"this result is not exact, but within {stage.error_bound:.1e}: {error}")
            return stage

    def solve(self, needs_bounds: bool = True) -> LongRun:
        """Value iteration if it converges quickly, and else policy iteration along the graph."""
        most_steps = current_limits().max_stages
        # The span of `T v - v` bounds a discounted total or an average, but no total until an end.
        has_span_bound = self.discount < 1 or not (self.mdp.goal is not None or self._ends.any())
        if has_span_bound and len(self.mdp.states) > _FEW_STATES and not self._was_too_slow():
            # A model of events is far larger flat, and slower in policy iteration.
            size = self.mdp.size
            worth = _STEPS_PER_EVALUATION * max(size.nonzeros / size.transitions, 1)
            if stage := self._iterated(min(worth, most_steps)):
                return stage
        try:
            if has_span_bound and not needs_bounds and (stage := self._estimated()):
                return stage
            return self._certified()
        except (Singular, TooMuchWork):
            raise _uncertified(len(self.mdp.states)) from None
        except LimitError:  # Memory is short, and value iteration needs the least.
            if has_span_bound and (stage := self._iterated(most_steps, damped=True)):
                return stage
            raise

    def _was_too_slow(self) -> bool:
        """Whether value iteration gave way to policy iteration on an earlier MDP of this shape."""
        return has_earlier_policy(offsets(self.mdp.decision.counts))

    def _estimated(self) -> LongRun | None:
        """Policy iteration alone, with infinite bounds, unless the graph has a part to play."""
        process, layers = process_of(self.mdp, self.discount)
        size = len(self.mdp.states)
        is_average = self.discount == 1
        if is_average:
            if not graphs.is_connected(process.layout):
                return None
            process = replace(process, component=np.zeros(len(process.layout), int))
        if (value := estimate_of(process)) is None:
            return None
        values = value.coarse[:size]
        gain = value.gain[:size]
        if is_average and abs(gain[0]) <= _NEARLY_ZERO * np.abs(process.cost[value.policy]).max():
            return None  # Whether an average is 0 decides whether there are totals.
        if is_average:
            relative = values
            noise = 0.0
        else:
            relative = values - values[np.abs(values).argmin()]
            noise = 8 * EPSILON * np.abs(values).min()
        return self._stage(
            self.mdp,
            values,
            relative,
            np.full(size, math.inf),
            with_total=np.full(size, not is_average),
            gain=layers * gain if is_average else None,
            noise=noise,
        )

    def _certified(self) -> LongRun:
        """The certified answer in floats, unless it leaves a question that fractions can decide."""
        try:
            stage, rests_on_ties = self._along_graph(self.mdp)
        except Singular:
            return self._along_graph(self._exact_mdp())[0]
        is_sure = stage.has_sure_relative_values
        # Without a total, the relative values are the answer, so they get the whole budget.
        # Otherwise fractions only confirm an answer that stands, and get a twentieth of it.
        is_needed = not (is_sure or stage.has_total.all())
        is_wanted = rests_on_ties or not is_sure
        if is_needed or (is_wanted and self.mdp.size.transitions <= _FEW_TRANSITIONS):
            work = current_limits().max_exact_work / (1 if is_needed else 20)
            with suppress(InputError), use_limits(max_exact_work=work):
                exact = self._exact_mdp()
                # Fractions made from rounded numbers would break a tie by that rounding alone.
                if not (is_sure and looks_rounded(exact)):
                    return self._along_graph(exact)[0]
        return stage

    def _exact_mdp(self) -> MDP:
        """The MDP in fractions. The size limits grow with --max-exact-work beyond 1e9."""
        scale = max(current_limits().max_exact_work / 1e9, 1)
        is_large = self.mdp.size.transitions > _MOST_EXACT_TRANSITIONS * scale
        if is_large and len(self.mdp.states) > _MOST_EXACT_STATES * scale:
            raise TooMuchWork
        with nullcontext() if self.solver.exact else unwarned():
            return as_written(self.mdp)

    @cached_property
    def _ends(self) -> Array:
        return end_states(self.mdp)

    def _step(self, mdp: MDP) -> value_iteration.Step:
        advance = self.solver.bellman_steps(mdp, float(self.discount))
        return lambda values: advance(values, 0, 1)[0].values

    def _iterated(self, most_steps: float, damped: bool = False) -> LongRun | None:
        """The answer of value iteration, if that converges in time and can be certified."""
        mdp = self.mdp
        result = value_iteration.iterate(mdp, self.discount, most_steps, damped)
        self.steps += result.steps
        if not result.has_converged:
            return None
        values = result.values
        size = len(values)
        leak = float(1 - self.discount)
        error = value_iteration.error_of(mdp, self._step(mdp), result, leak)
        if leak:
            # Each later step adds the increment again, discounted: a geometric series.
            level = result.increment / leak
            smallest = np.abs(values + level).min()
        else:
            level = 0
            smallest = abs(result.increment)
        if not error <= ACCURACY * smallest:  # Written so that NaN fails too.
            return None
        gain = None if leak else np.full(size, result.increment)
        relative = partial(value_iteration.relative_error, mdp, result, error, leak)
        stage = self._stage(
            mdp,
            values + level,
            values,
            np.full(size, error),
            with_total=np.full(size, bool(leak)),
            gain=gain,
            noise=result.noise,
            bound_relative=relative,
        )
        # Policy iteration may certify relative values that this cannot. It takes over unless the
        # flat matrix would be large, or this is the last resort after it ran out of memory.
        is_flat = not mdp.events or mdp.size.transitions <= 10 * _FEW_TRANSITIONS
        if is_flat and not damped and not stage.has_sure_relative_values:
            return None
        return stage

    def _along_graph(self, mdp: MDP, exact: bool = False) -> tuple[LongRun, bool]:
        """The stage, and whether it rests on ties. With `exact` it is in fractions, as `mdp` is."""
        process, layers = process_of(mdp, self.discount)
        size = len(mdp.states)
        costs = terminal_costs(mdp, self.terminal_values, not process.in_floats)
        # A model checker counts a missed goal as an infinite total. That meaning needs
        # undiscounted costs or rewards that are never negative.
        must_arrive = (
            mdp.goal is not None and self.discount == 1 and (mdp.sign * process.cost >= 0).all()
        )
        ends = np.zeros(len(process.layout), bool)
        ends[mdp.goal if must_arrive else np.flatnonzero(self._ends)] = True
        terminal = np.zeros(len(ends), costs.dtype)
        np.copyto(terminal[:size], costs, where=ends[:size])
        with shared_budget():
            if must_arrive:
                found = figures.to_goal(process, ends, terminal, mdp.maximize)
            else:
                found = figures.totals_or_averages(process, ends, terminal)
            if process.in_floats:
                _require_accuracy(process, found, ends, terminal)
            relative, errors, noise = self._relative_values(process, found, size)
        stage = self._stage_of(found, mdp if exact else self.mdp, process, layers, relative)
        if process.in_floats and np.isfinite(relative).all():
            stage = replace(stage, bound_relative=errors.copy)
        stage = replace(stage, must_arrive=bool(must_arrive), noise=noise)
        if not exact:
            self._require_fixed_point(stage)
        return stage, found.rests_on_ties

    def _relative_values(
        self, process: Process, found: OptimalValues, size: int
    ) -> tuple[Array, Array, float]:
        """The values less a constant, their errors, and the noise in their differences."""
        values = found.values[:size]
        errors = found.errors[:size]
        level = values[np.abs(values).argmin()]
        if not process.in_floats:
            return values - level, errors, 0
        if self.discount == 1:
            return values, errors, 0
        if abs(level) > _NEARLY_EQUAL * np.ptp(values):
            with suppress(Singular, TooMuchWork):
                values, errors = figures.less_a_constant(process, level)
                return values[:size], errors[:size], 0
        return values - level, errors, 8 * EPSILON * abs(level)

    def _stage_of(
        self, found: OptimalValues, mdp: MDP, process: Process, layers: int, relative: Array
    ) -> LongRun:
        """`found` for the states of `mdp`, and in its numbers. `layers` steps make a time step."""
        own = slice(len(mdp.states))
        pairs = process.layout.start[len(mdp.states)]
        values = found.values[own]
        gain = layers * found.gain[own]
        has_total = found.has_total[own]
        errors = to_floats(found.errors[own])
        gain_errors = layers * to_floats(found.gain_errors[own])
        if mdp is not self.mdp:  # The answer stays in fractions, so its integers become fractions.
            values, gain, relative = (each + Fraction(0) for each in (values, gain, relative))
        elif not process.in_floats:  # An exact answer is rounded once, which is its only error.
            values = to_floats(values)
            gain = to_floats(gain)
            relative = to_floats(relative)
            errors = EPSILON * np.abs(values)
            gain_errors = EPSILON * np.abs(gain)
        if mdp is self.mdp and not np.isfinite(values + errors).all():
            if has_total.any():
                raise InputError(OVERFLOW)
            # Only relative values overflowed. The averages stand, and the infinite errors make
            # the stage refuse its relative values.
            values = np.zeros(len(values))
            relative = np.zeros(len(values))
            errors = np.full(len(values), math.inf)
        if found.infinite is not None:
            values = np.where(found.infinite[own], mdp.sign * math.inf, values)
        return self._stage(
            mdp,
            values,
            relative,
            errors if has_total.all() else np.where(has_total, errors, gain_errors),
            with_total=has_total,
            gain=gain if self.discount == 1 else None,
            choose=partial(_places, found.policy, process.layout.first[own]),
            worse=None if found.worse is None else found.worse[:pairs],
            bound_relative=errors.copy if np.isinf(errors).any() else None,
        )

    def _stage(
        self, mdp: MDP, values: Array, relative: Array, errors: Array, **fields: Any
    ) -> LongRun:
        has_total = fields["with_total"]
        gain = fields["gain"]
        is_exact = values.dtype == object
        if self.mdp.stage_rate:
            # In continuous time an average is reported per unit of time. Its error scales with
            # it, and the multiplication rounds.
            rate = float(self.mdp.stage_rate)
            if not has_total.all():
                errors = np.where(has_total, errors, errors * rate * 1.001)
            if gain is not None and not is_exact:
                errors = errors + 2 * EPSILON * np.abs(gain) * rate
        reached = Iterate(math.inf, values, relative, None, self.steps, float(errors.max()))
        discount = self.discount if is_exact else float(self.discount)
        return LongRun(mdp, discount, reached, errors=errors, in_floats=self.mdp, **fields)

    def _require_fixed_point(self, stage: LongRun) -> None:
        """The chosen solver's own Bellman step must leave the answer where it is."""
        if not (stage.has_total.all() or stage.has_sure_relative_values):
            return
        values = stage.reached.values
        mdp = self.mdp
        is_finite = np.isfinite(values)
        values = np.where(is_finite, values, 0)
        candidates = mdp if stage.worse is None else restricted(mdp, ~stage.worse)
        following = self._step(candidates)(values)
        moved = np.abs(following - values - (0 if stage.gain is None else stage.gain))[is_finite]
        sizes = np.abs(values).max() + np.abs(following).max()
        # The step is a non-expansion, so values within e of a fixed point move by at most 2 e.
        explained = 2 * (stage.error_bound + np.max(stage.relative_errors)) + 1e-10 * sizes
        unexplained = moved.max(initial=0) - explained
        if unexplained > 0 and unexplained > 2 * value_iteration.step_rounding(mdp, sizes):
            raise LimitError(
                f"one step of the {self.solver.name} solver moves the answer by {moved.max():.1e}, "
                "which is more than its error bound allows. Try --solver exact."
            )


def _places(policy: Any, first: Array) -> Array:
    """The position of each state's chosen pair among its own pairs."""
    return policy()[: len(first)] - first


def _require_accuracy(process: Process, found: OptimalValues, ends: Array, terminal: Array) -> None:
    """Each total or average must be accurate beside its size with all costs made positive.

    A figure in which costs and rewards cancel may be 0, and then has no relative accuracy.
    """
    least = _UNDERFLOW + ACCURACY * found.cancelling

    def is_accurate(beside: OptimalValues) -> bool:
        if beside.has_total.all():
            return bool((found.errors <= ACCURACY * np.abs(beside.values) + least).all())
        totals = np.where(beside.has_total, np.abs(beside.values), math.inf)
        errors = np.where(found.has_total, found.errors, found.gain_errors)
        sizes = np.where(found.has_total, totals, np.abs(beside.gain))
        return bool((errors <= ACCURACY * sizes + least).all())

    if not np.isfinite(found.values[found.has_total]).all():
        raise InputError(OVERFLOW)
    if is_accurate(found):
        return
    if not is_accurate(figures.without_cancelling(process, found, ends, terminal)):
        raise Singular
