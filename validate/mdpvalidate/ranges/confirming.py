"""Testing a claim again in fractions, at a setting where it fails in floats."""

import math
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from mdpbuild._support.numerals import to_fraction
from mdpbuild.errors import InputError, LimitError, unwarned
from mdpbuild.problems.problem import Problem
from mdpbuild.problems.ranges import Setting, at_setting
from mdpvalidate.ranges.plan import Examiner, S

_HORIZONS_BEYOND = 2
"""A claim across the horizon compares a counterexample's horizon with up to two later ones."""


class Confirmation(NamedTuple):
    """`is_confirmed` is None for a check that is no claim. `obstacle` says why it is false."""

    is_confirmed: bool | None
    obstacle: str | None = None


def confirm(
    examiner: Examiner[S], problem: Problem, setting: Setting, check: str, findings: S
) -> Confirmation | None:
    """What fractions say of a failure among `findings`.

    If they contradict it, that is None, and the findings get the exact ones for this check.
    """
    if not examiner.has_fractions(check):
        return Confirmation(None)
    if findings.was_widened:
        return Confirmation(False, "the values are the limit of ever wider boxes")
    point = at_setting(problem, setting)
    example = findings.tallies[check].smallest
    assert example
    shorter = _up_to(point, example.horizon)
    try:
        exact = _in_fractions(examiner, shorter, setting, check)
    except InputError as error:
        return Confirmation(False, str(error).rstrip("."))
    if exact.tallies[check].smallest:
        return Confirmation(True)
    if exact.tallies[check].result().status != "pass" or check in exact.undecided_checks():
        return Confirmation(False, "the claim is undecided in fractions")
    if shorter is not point:
        # Floats may have failed at later horizons too. If fractions cannot go as far, the error
        # leaves this setting undecided.
        exact = _in_fractions(examiner, point, setting, check)
        if exact.tallies[check].smallest:
            return Confirmation(True)
    findings.adopt(check, exact)
    return None


def _up_to(point: Problem, horizon: float | None) -> Problem:
    """Fractions grow with each time step, so no more steps are taken than the example needs."""
    if horizon is None or point.countdown:
        return point
    needed = horizon + _HORIZONS_BEYOND
    if not needed < point.require_horizon() < math.inf:
        return point
    shorter: Problem = point.family.with_horizon(point, needed)
    return shorter


def _in_fractions(examiner: Examiner[S], point: Problem, setting: Setting, check: str) -> S:
    """The family is given fractions if it takes them, so that its own arithmetic rounds nothing."""
    with unwarned():
        try:
            return examiner.examine(_with_fractions(point, setting), check, is_exact=True)
        except LimitError:
            raise
        except InputError:
            return examiner.examine(point, check, is_exact=True)


def _with_fractions(point: Problem, setting: Setting) -> Problem:
    given = dict(point.changes)
    changes = []
    for key, default in point.family.defaults.items():
        value = getattr(point.parameters, key, None)
        if default is None and isinstance(given.get(key, ""), str) and key not in setting:
            continue  # A family without defaults, as a scenario is, reads its own values exactly.
        if key in setting or _has_floats(value):
            changes.append((key, _exactly(setting.get(key, value), like=value)))
    return point.at(changes)


def _has_floats(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.dtype.kind == "f"
    if isinstance(value, list | tuple):
        return any(map(_has_floats, value))
    return isinstance(value, float)


def _exactly(value: Any, like: Any) -> Any:
    """`value` with a fraction for each float, in the kind of container that `like` is."""
    if isinstance(like, np.ndarray):
        return np.array(_exactly(np.asarray(value).tolist(), like.tolist()), object)
    if type(like) in (list, tuple):
        return type(like)(map(_exactly, value, like))
    if isinstance(like, float) and math.isfinite(like):
        return Fraction(to_fraction(value))
    return like
