"""`compare`: whether two sources are the same MDP."""

import math
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from mdpbuild._support.numerals import Horizon, Number
from mdpbuild.errors import InputError
from mdpbuild.formats.options import Names
from mdpbuild.limits import require_memory
from mdpbuild.mdp import MDP, Flat
from mdpbuild.problems.building import build_problem
from mdpbuild.problems.problem import Problem
from mdpbuild.sources import Source, to_problem
from mdpvalidate.comparison.differences import Differences
from mdpvalidate.comparison.files import with_reading
from mdpvalidate.comparison.rates import Forms, at_common_rates
from mdpvalidate.comparison.result import SIDES, Comparison
from mdpvalidate.comparison.states import (
    Matching,
    describe_states,
    in_terms_of,
    is_numbered,
    matchings,
)
from mdpvalidate.tolerance import Tolerance


def compare(
    first: Source,
    second: Source,
    *,
    parameters: Mapping[str, Any] | None = None,
    horizon: Horizon | None = None,
    discount: Number | None = None,
    states: Iterable[object] = (),
    rtol: float | None = None,
    atol: float | None = None,
    names: Names | None = None,
    layout: str | None = None,
) -> Comparison:
    """Say whether two sources are the same MDP, and if not, where they differ.

    States match by their variables, or else by number. Actions match by name, or else by what they
    do. Rewards to maximise equal negated costs, and padding for a missing action is left out.
    A model in continuous time equals its uniformisation at any rate.

    Parameters
    ----------
    first, second
        Each a `Model`, an `MDP`, a family, `"file.py:name"`, a model file or a scenario.
    parameters
        Values for whichever of the two has a parameter of that name.
    horizon, discount
        These replace both models' own.
    states
        Further start states, for a model that is yet to be built.
    rtol, atol
        The tolerance for probabilities and costs. The default is a relative 1e-9, or the rounding
        of a text file. A large constant that all costs share does not count towards their size.
    names, layout
        How to read a model file, as for `mdpbuild.load`. They go to the file that they fit.

    Returns
    -------
    Comparison
        It is true if they are the same. `differences` holds the first ten, each with its `kind`,
        `state`, `action`, `successor`, `first` and `second`. `counts` counts all by their kind.

    Raises
    ------
    InputError
        For a source that cannot be used, or states that cannot be matched.

    Examples
    --------
    >>> import mdpbuild, mdpvalidate
    >>> def make(rent=2):
    ...     return mdpbuild.Model.from_functions(0, lambda s: ["pay"], lambda s, a: [(1, s, rent)])
    >>> matrices = mdpbuild.from_toolbox([[[1]]], [-2])
    >>> mdpvalidate.compare(make, matrices).passed
    True
    >>> mdpvalidate.compare(make, matrices, parameters={"rent": 3}).counts
    {'cost': 1}
    """
    tolerance = Tolerance(rtol, atol)
    problems = with_reading([to_problem(first), to_problem(second)], names, layout, discount)
    problems = _with_parameters(problems, parameters)
    problems = [to_problem(problem, horizon=horizon, discount=discount) for problem in problems]
    titles = [str(problem) for problem in problems]
    named = list(states)
    opened = [build_problem(problem, named, "flat") for problem in problems]
    mdps = [
        _extended(problems[0], named, opened[0], opened[1]),
        _extended(problems[1], named, opened[1], opened[0]),
    ]
    require_memory(sum(mdp.size.memory("flat") for mdp in mdps), "holding both models' matrices")
    flats = [mdp.flatten() for mdp in mdps]
    # To build a model from a file's mere numbers is a guess, which only full agreement bears out.
    was_extended = any(mdp is not each for mdp, each in zip(mdps, opened, strict=True))
    must_agree = was_extended and any(map(is_numbered, mdps))

    # The models are the same if they agree under any matching of states, at any common rate.
    given = Forms(mdps, flats)
    failed: list[tuple[Comparison, Forms, Matching]] = []
    for matching in matchings(mdps[0], mdps[1]):
        for forms in chain([given], at_common_rates(given, matching)):
            result = Differences(forms.mdps, forms.flats, matching, tolerance).result(titles)
            result = replace(result, notes=[*result.notes, *forms.notes])
            if result.passed:
                _require_same_depth(mdps, matching)
                return _with_extension(result, opened, mdps)
            if not (matching.is_a_guess or must_agree):
                failed.append((result, forms, matching))
    if not failed:
        raise InputError(
            f"the states cannot be matched: {titles[0]} has {describe_states(opened[0])}, and "
            f"{titles[1]} has {describe_states(opened[1])}. States match by their variables, or "
            "else by number if there are equally many."
        )
    # The matching with the fewest differences is most likely the one that the user means.
    result, forms, matching = min(failed, key=lambda each: sum(each[0].counts.values()))
    result = _with_sign_note(result, forms.mdps, forms.flats, matching, tolerance)
    return _with_extension(result, opened, mdps)


def _with_parameters(problems: list[Problem], parameters: Any) -> list[Problem]:
    """Each parameter goes to the sources that have it, and at least one must."""
    if isinstance(parameters, str) or not hasattr(parameters or (), "__iter__"):
        raise InputError(f"parameters must map names to values, not {parameters!r:.60}")
    pairs = parameters.items() if isinstance(parameters, Mapping) else parameters
    problems = list(problems)
    for name, value in pairs or ():
        sides = [side for side in (0, 1) if problems[side].family.find_key(name) is not None]
        if not sides:
            # `key` refuses the name. A source that is no file can suggest one of its own.
            family = min((each.family for each in problems), key=lambda each: each.is_file)
            family.key(name)
        for side in sides:
            problems[side] = to_problem(problems[side], parameters={name: value})
    return problems


def _extended(problem: Problem, named: Sequence[object], mdp: MDP, other: MDP) -> MDP:
    """`mdp`, with the further states that the `other` has if that is a file.

    A model holds only what its starts reach, whereas a file often lists a whole grid of states.
    """
    if mdp.origin is not None or other.origin is None or isinstance(problem.model, MDP):
        return mdp
    states = in_terms_of(mdp.states, other.states)
    lacking = np.flatnonzero(mdp.states.locate(states) < 0)
    keeps_growing = mdp.reach is not None or other.reach is not None
    if 0 < len(lacking) < len(states) and not keeps_growing and not _has_enough(mdp, other):
        with suppress(InputError):  # The model has no such states, which the comparison will say.
            return build_problem(problem, [*named, *states.take(lacking)], "flat")
    return mdp


def _has_enough(mdp: MDP, other: MDP) -> bool:
    """Whether `mdp` has a state for each of the numbers of `other`, whatever it calls them."""
    return is_numbered(other) and len(mdp.states) >= len(other.states)


def _with_extension(result: Comparison, opened: list[MDP], mdps: list[MDP]) -> Comparison:
    """The result, with a note if `_extended` added states to one of the models."""
    for name, before, after in zip(SIDES, opened, mdps, strict=True):
        count = len(after.states) - len(before.states)
        if count:
            note = (
                f"The {name} cannot reach {count:,} of the other's states from its start. They "
                "were built from its functions, which may not be meant for them."
            )
            return replace(result, notes=[*result.notes, note])
    return result


def _require_same_depth(mdps: list[MDP], matching: Matching) -> None:
    """Agreement on a part is no answer, unless both hold just that part."""
    one, other = (mdp.reach for mdp in mdps)
    if one is None and other is None:
        return
    is_complete = len(mdps[0].states) == len(mdps[1].states) and matching.position.min() >= 0
    if one is None or other is None or not is_complete or (one[matching.position] != other).any():
        held = [
            "all its states" if each is None else f"what {each.max():,} time steps can reach"
            for each in (one, other)
        ]
        raise InputError(
            f"the first holds {held[0]}, and the second {held[1]}. They agree where both were "
            "built, but beyond that nothing can be said. Truncate both to one box with --within."
        )


def _with_sign_note(
    result: Comparison, mdps: list[MDP], flats: list[Flat], matching: Matching, tolerance: Tolerance
) -> Comparison:
    """Say so if the models would be the same but for the direction in which one is optimised."""
    amounts = [each for each in result.differences if each.kind in ("cost", "reward")]
    if not any(math.isclose(each.first, -each.second, rel_tol=1e-3) for each in amounts):
        return result
    mdp = replace(mdps[1], maximize=not mdps[1].maximize)
    flat = replace(flats[1], cost=0.0 - flats[1].cost)
    if not Differences([mdps[0], mdp], [flats[0], flat], matching, tolerance).result(["", ""]):
        return result
    one, other = ("maximises" if each.maximize else "minimises" for each in mdps)
    if one == other:
        cause = f"Their costs or rewards are each other's negatives, and yet each model {one} them."
    else:
        cause = (
            f"Their costs or rewards are the same numbers, but the first {one} them and the second "
            f"{other} them."
        )
    way_out = "Nothing else differs. --maximize or --minimize says how a file is meant."
    return replace(result, notes=[*result.notes, f"{cause} {way_out}"])
