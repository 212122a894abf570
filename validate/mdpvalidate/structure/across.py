"""Claims across a parameter or the horizon, such as `value increasing in price`.

Such a claim compares a state with itself in the next solution. `stacking` joins those solutions
into one, on which the claim is tested like any other.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from fractions import Fraction

import numpy as np

from mdpbuild._support.numerals import to_fraction
from mdpbuild.errors import InputError
from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.labels import Label, to_label
from mdpbuild.matrices.states import States
from mdpbuild.model import Model, column_of
from mdpbuild.problems.grid import Axis, point_name
from mdpbuild.problems.problem import Problem
from mdpvalidate.run.findings import Note
from mdpvalidate.structure.claim import Claim
from mdpvalidate.structure.findings import Remark, StructureFinding, Undecided
from mdpvalidate.structure.grid import Coordinates
from mdpvalidate.structure.judging import judge_claim
from mdpvalidate.structure.scope import Scope, Solved
from mdpvalidate.structure.search import Search
from mdpvalidate.structure.stacking import Stacked


def claims_across(
    claims: Sequence[Claim], problem: Problem, axes: Sequence[Axis]
) -> dict[Claim, Axis | None]:
    """The claims that name no state variable, each with the varied parameter that it does name.

    None stands for the horizons of one parameter setting.
    """
    variables = _state_variables(problem)
    found: dict[Claim, Axis | None] = {}
    for claim in claims:
        for name in claim.variables:
            if name in variables:
                continue
            axis = varied_axis(name, problem, axes)
            if axis or name in ("horizon", "T") or problem.family.find_key(name):
                _require_testable_across(claim, name, problem, axis)
                found[claim] = axis
            elif problem.within:
                # This refuses the name. Without a box, the built model does: its start state alone
                # may not show all the variables.
                column_of(name, variables)
    return found


def varied_axis(name: str, problem: Problem, axes: Sequence[Axis]) -> Axis | None:
    """The axis of `--vary` that a claim may mean by `name`."""
    return next((axis for axis in axes if axis.key == _key_of(name, problem)), None)


def _key_of(name: str, problem: Problem) -> str:
    return problem.family.find_key(name) or {"T": "horizon"}.get(name, name)


def _require_testable_across(claim: Claim, name: str, problem: Problem, axis: Axis | None) -> None:
    if not claim.goes_across or len(claim.variables) > 1:
        raise InputError(
            f"{claim.name}: {name} is not a state variable. Across it, only a value "
            "may be increasing, decreasing, convex or concave, and a policy increasing "
            "or decreasing, in that alone."
        )
    if axis:
        _value_on(problem, axis)  # It refuses a value that is not a number.
    elif _key_of(name, problem) != "horizon":
        raise InputError(f"{claim.name}: give the values of {name} with --vary")
    elif problem.countdown:
        raise InputError(
            f"{claim.name}: each state has one horizon. Use its clock, {problem.countdown.name}."
        )
    elif problem.require_horizon() == math.inf:
        raise InputError(f"{claim.name}: each state has one horizon. Give a finite one.")


def notes_on_shared_names(
    claims: Sequence[Claim], problem: Problem, axes: Sequence[Axis]
) -> Iterator[Note]:
    """Say how a name was read that is both a state variable and a varied parameter."""
    for claim in claims:
        for axis in axes:
            if axis.name in claim.variables and axis.name in _state_variables(problem):
                yield Note(
                    f"In {claim.name}, {axis.name} is the state's variable, and not the parameter."
                )


def _state_variables(problem: Problem) -> Sequence[str]:
    """The variables, as far as they are known before the model is built."""
    model = problem.model
    if isinstance(model, Model):
        states = States.from_labels([to_label(problem.start)], model.variables)
    else:
        states = model.states
    return Coordinates(states).variables


def judge_across_parameters(
    search: Search, across: Mapping[Claim, Axis | None], scopes: Sequence[Scope]
) -> Iterator[StructureFinding]:
    """Test claims on each line of the grid: the settings that differ in one parameter alone."""
    for axis in dict.fromkeys(across.values()):
        if axis is None:
            continue
        claims = [claim for claim in across if across[claim] is axis]
        other_axes = [each for each in search.axes if each is not axis]
        lines: dict[str, dict[Fraction, Scope]] = {}
        for scope in scopes:
            problem = scope.reference.problem
            line = lines.setdefault(point_name(problem, other_axes), {})
            line[_value_on(problem, axis)] = scope
        for line in lines.values():
            values = sorted(line)
            for layers in _side_by_side(search, [line[value] for value in values], axis):
                for claim in claims:
                    yield from judge_across(claim, layers, values)


def _side_by_side(search: Search, scopes: Sequence[Scope], axis: Axis) -> Iterator[list[Solved]]:
    """The scopes' solutions at each horizon or, if their horizons differ, at each one's last.

    They are solved again in step, so that only one horizon of each is in memory at a time.
    """
    horizons = [search.horizons(scope.reference.problem) for scope in scopes]
    if axis.key == "horizon" or any(each != horizons[0] for each in horizons):
        horizons = [each[-1:] for each in horizons]
    streams = [scope.reference.stages(own) for scope, own in zip(scopes, horizons, strict=True)]
    for stages in zip(*streams, strict=True):
        yield [Solved(scope, stage) for scope, stage in zip(scopes, stages, strict=True)]


def _value_on(problem: Problem, axis: Axis) -> Fraction:
    if problem.family.find_key(axis.key):
        value = getattr(problem.parameters, axis.key)
    else:
        value = getattr(problem, axis.key)  # The horizon or the discount.
    return Fraction(to_fraction(value, f"for a claim across it, each value of {axis.name}"))


def judge_across(
    claim: Claim, layers: Sequence[Solved], values: Sequence[Fraction]
) -> Iterator[StructureFinding]:
    """Test a claim on some solutions, in which its variable has the ascending `values`."""
    # The stack holds only finite values, so it would not show a jump to infinity.
    infinite = {state for layer in layers for state in _judged_states(layer, ~layer.is_finite)}
    if infinite and any(infinite & _judged_states(layer, layer.is_finite) for layer in layers):
        for layer in layers:
            if _judged_states(layer, ~layer.is_finite):
                reason = "a state's value is infinite at only some parameter settings"
                yield Undecided(claim.name, layer.scope.point, reason)

    (variable,) = claim.variables
    if any(layer.is_relative for layer in layers):
        if any(layer.stage.discount < 1 or not layer.is_endless for layer in layers):
            raise InputError(f"{claim.name}: some settings have totals, and others only averages")
        if not claim.has_every:  # A claim about the policy compares no values.
            yield Remark(claim.name, f"Across {variable}, a state's value is its average.")

    if any(layer.grid.among.any() for layer in layers):
        yield from judge_claim(claim, Stacked(layers, variable, values))


def _judged_states(solved: Solved, mask: Array) -> set[Label]:
    return set(solved.scope.mdp.states.take(np.flatnonzero(solved.scope.inside & mask)))
