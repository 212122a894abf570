"""`guarantee`, `feasible` and `policy`: what a candidate's actions earn from the start."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from mdpbuild._support.text import number
from mdpbuild.matrices.arrays import Array
from mdpbuild.mdp import MDP
from mdpbuild.policies.expectation import count_of, counting, ends_if_it_must, is_on_average
from mdpbuild.policies.gaps import is_zero
from mdpbuild.policies.instance import Instance
from mdpbuild.policies.rules import Plan
from mdpbuild.problems.parameters import values_text
from mdpvalidate.checks.values import judged
from mdpvalidate.results import WRONG, CaseResults
from mdpvalidate.tolerance import Allowance, Tolerance

_ROUNDING = 1e-10
"""A share of the optimum that even a guarantee of 0 allows, for the rounding of both figures."""


class Earnings(NamedTuple):
    """The optimum and a policy's own figure, as totals or else as averages, and its limited counts.

    `doubt` is the share by which truncation may have changed them.
    """

    best: float
    earned: float
    counts: list[float]
    is_average: bool
    doubt: float = 0
    ends: bool = True
    """False if the constraints are on totals until an end, and the policy may never end."""

    @staticmethod
    def of(instance: Instance, plan: Plan) -> "Earnings":
        best = instance.optimum
        own = instance.expected_return(plan)
        counts = [count_of(plan, instance.state, each.name) for each in instance.constraints]
        if best.total is None or (instance.constraints and is_on_average(plan.mdp)):
            return Earnings(best.average or 0, own.average or 0, counts, True)
        ends = ends_if_it_must(plan, instance.state)
        if own.total is not None:
            return Earnings(best.total, own.total, counts, False, ends=ends)
        # The optimum has a total and the policy has none: its sum diverges, or else oscillates.
        endless = math.copysign(math.inf, own.average) if own.average else math.nan
        return Earnings(best.total, endless, counts, False, ends=ends)


def within_guarantee(
    found: Earnings, sign: int, share: float, start: Array, tuned: Mapping[str, Any]
) -> CaseResults:
    """One case, whose error is the loss of the `tuned` policy as a share of the optimum."""
    loss = _share_lost(found, sign)
    # Both figures may be off by the share `doubt`, which moves their ratio by about this much.
    doubt = found.doubt * (2 + min(loss, 1e9))
    allowed = share + _ROUNDING
    kind = "average" if found.is_average else "total"
    note = f"this is the {kind} when its actions are followed, and {percent(loss)} from the optimum"
    if tuned:
        note += f" with its best values, {values_text(tuned)}"
    cases = CaseResults.one(loss > allowed + doubt, int(start[0]), (found.best, found.earned, note))
    return replace(
        cases,
        errors=np.array([loss]),
        errors_are_shares=True,
        undecided=np.array([loss > allowed - doubt]),
    )


def is_within_rounding_of_zero(found: Earnings, instance: Instance) -> bool:
    """Whether the policy's loss and the optimum may both be what rounding leaves of 0.

    They may also be the true figures of a very rare event, so neither verdict is safe.
    """
    if not _share_lost(found, instance.mdp.sign) > _ROUNDING:
        return False
    return is_zero(found.best, instance) and is_zero(found.earned, instance)


def _share_lost(found: Earnings, sign: int) -> float:
    """Any loss against an optimum of 0 or infinity is infinite, and so is having no total."""
    if found.earned == found.best:
        return 0
    loss = sign * (found.earned - found.best)
    if math.isnan(loss):
        return math.inf
    if loss <= 0:
        return 0
    return loss / abs(found.best) if 0 < abs(found.best) < math.inf else math.inf


def percent(share: float) -> str:
    return f"{number(100 * share, 4)}%" if share < math.inf else "infinitely far"


def under_constraints(
    found: Earnings, instance: Instance, tolerance: Tolerance, unit: float
) -> Iterator[tuple[str, CaseResults]]:
    """A policy that breaks a bound may earn more than the optimum, and fails only for that."""
    limits = instance.constraints
    start = np.array([instance.start])
    if not found.ends:
        note = "the constraints are on totals until the end, and its actions may never end the run"
        yield "feasible", CaseResults.failing(start, note, WRONG)
        return
    bounds = np.array([each.bound for each in limits])
    counts = np.array(found.counts)
    signs = np.array([each.sign for each in limits])
    excess = np.maximum(signs * (counts - bounds), 0)

    def explain(case: int) -> tuple[str, float, str]:
        note = "this is the count when its actions are followed"
        return str(limits[case]), found.counts[case], note

    count_units = np.array([_count_unit(instance.mdp, each.name) for each in limits])
    allowance = Allowance(tolerance, bounds, count_units, box_error=found.doubt * np.abs(counts))
    yield "feasible", judged(allowance, excess, start.repeat(len(limits)), explain)
    loss = np.array([max(instance.mdp.sign * (found.earned - found.best), 0)])
    note = f"this is the {'average' if found.is_average else 'total'} when its actions are followed"
    allowance = figure_allowance(found, instance, tolerance, unit)
    yield "policy", judged(allowance, loss, start, lambda _: (found.best, found.earned, note))


def _count_unit(mdp: MDP, name: str) -> float:
    """The size that sets the absolute tolerance of a count, which must shrink with a tiny one."""
    counts = counting(mdp, {name: 1.0}).pair_costs(mdp.decision.pairs())
    return 0.01 * min(1.0, float(np.abs(counts).max()))


def figure_allowance(
    found: Earnings, instance: Instance, tolerance: Tolerance, unit: float
) -> Allowance:
    """A count that is off by its rounding moves the optimum by its price."""
    charges = np.abs([each.bound for each in instance.constraints]) @ instance.constrained.prices
    box_error = 2 * found.doubt * abs(found.best)  # The optimum and the policy's figure may move.
    return Allowance(tolerance, np.array([found.best]), unit + 100 * charges, box_error=box_error)
