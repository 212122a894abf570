"""`prove`: claims about structure, for all states and all parameters in some ranges."""

import importlib.util
import math
from collections.abc import Iterable, Sequence
from dataclasses import fields, replace
from typing import TYPE_CHECKING, Unpack

from mdpbuild._support.files import PathLike
from mdpbuild._support.numerals import to_fraction, to_integer
from mdpbuild.errors import InputError, refuse_beside, unwarned
from mdpbuild.limits import DEFAULTS, current_limits, use_limits
from mdpbuild.model import Box, Model, Ranges
from mdpbuild.problems.options import Options
from mdpbuild.problems.parameters import Parameters
from mdpbuild.problems.problem import Problem
from mdpbuild.problems.ranges import GivenAssumptions, GivenRanges, Region, to_region
from mdpbuild.sources import Source, to_problem
from mdpvalidate.api.structure import search_structure, to_claims
from mdpvalidate.proving.obstacles import Deadline
from mdpvalidate.proving.polynomials import ONE
from mdpvalidate.proving.results import ProofReport, ProofResult
from mdpvalidate.proving.writing.document import require_proof_path, write_proof
from mdpvalidate.results import CheckResult
from mdpvalidate.structure.claim import Claim
from mdpvalidate.structure.parsing import Given

if TYPE_CHECKING:
    from mdpvalidate.proving.attempting import Attempt

_HORIZON = 20
"""Up to this a counterexample is sought, if the problem has no horizon."""
_STATES_SEARCHED = 60
"""Of a model without end, the box in which it is sought holds so many of the first states."""
_MOST_STATES = 20_000
"""Of the wider boxes in which those are solved, unless the user has set a limit."""
_POINTS_AT_INFINITY = 8
"""The settings at which a proved claim is tested for an undiscounted total."""


def prove(
    source: Source,
    claims: Given | Iterable[Given] | None = None,
    *,
    ranges: GivenRanges | None = None,
    assume: GivenAssumptions | None = None,
    lemmas: str | Iterable[str] = (),
    domain: Ranges | None = None,
    time_limit: float = 60,
    random: int = 100,
    seed: int = 0,
    proof: PathLike | None = None,
    **options: Unpack[Options],
) -> ProofReport:
    """Prove claims about the optimal values and policy, by induction on the horizon.

    A proof is for all states in a box, all finite horizons, and all parameters in the ranges. It
    needs the extra `prove`.

    Parameters
    ----------
    source
        A model of functions or of rates, or a family of them, with up to three variables. Each
        is a whole number, or a mode such as `"on"` and `"off"`.
    claims
        Texts such as `"value convex in n"`, `"policy threshold in n"` or `"action 1 optimal"`.
        With no claim, all that fit are tried.
    ranges, assume
        The parameter settings, as for `check_structure`. An assumption must be text.
    lemmas
        Further candidates for the induction hypothesis, such as `"V(n + 1) - V(n) <= price"`. One
        is used only if it is proved too.
    domain
        The box of states, as in `{"n": (0, "room")}`. By default it is guessed.
    time_limit
        The seconds after which a claim is left open.
    random, seed
        How many parameter settings are searched for a counterexample to a claim that is not
        proved, and their seed.
    proof
        A `.tex` or `.md` file to write the proofs to.
    **options
        Those of `mdpbuild.Problem`, such as `parameters` and `discount`. `horizon` and `within`
        say where a counterexample is sought.

    Returns
    -------
    Report
        It is true if every claim is proved. The `status` of each of its `checks` is `"proved"`,
        `"refuted"` with a `counterexample`, or `"open"` with a `reason`.

    Raises
    ------
    InputError
        For a range or an assumption that cannot be read or met, or a claim without any case.

    Examples
    --------
    >>> import mdpbuild, mdpvalidate
    >>> def server(price=6):
    ...     def rates(n, speed):
    ...         return [(1, n + 1, 0), (speed, max(n - 1, 0), 0)]
    ...     def running(n, speed):
    ...         return n + price * speed
    ...     return mdpbuild.Model.from_rates(0, lambda n: [1, 2], rates, running, variables=["n"])
    >>> report = mdpvalidate.prove(server, "policy threshold in n", ranges={"price": (0, None)})
    >>> report.checks[0].status
    'proved'
    """
    if importlib.util.find_spec("z3") is None:
        raise InputError("proofs need z3. Install it with: pip install 'mdpbuild[prove]'")
    from mdpvalidate.proving.attempting import attempt_proofs

    seconds = math.inf if time_limit == math.inf else to_fraction(time_limit, "the time limit")
    if seconds <= 0:
        raise InputError(f"the time limit must be above 0, not {time_limit}")
    count = to_integer(random, "the number of random points", 1)
    seed = to_integer(seed, "the seed", 0)
    if proof is not None:
        require_proof_path(proof)
    chosen = to_claims(claims, None)
    problem = to_problem(source, **options)
    unsupported = {"--goal": problem.goal, "--as-cut": problem.as_cut}
    refuse_beside("a proof", {**unsupported, "--subject-to": problem.subject_to})
    region = to_region(problem, ranges, assume)
    texts = [lemmas] if isinstance(lemmas, str) else list(lemmas or ())

    deadline = Deadline(float(seconds))
    attempt = attempt_proofs(problem, chosen, region, texts, domain, deadline)
    report = ProofReport(
        reference="induction",
        candidate="proof",
        scenarios=(_fixed_parameters(problem, region),),
        state_count=0,
        checks=tuple(attempt.results.values()),
        notes=tuple(attempt.notes),
        domain=tuple(map(str, attempt.model.domain)) if attempt.model else (),
        region=str(region),
        scope=attempt.scope,
        is_survey=not chosen,
        _source=problem.family.name,
    )
    doubtful = [claim for claim in chosen if attempt.results[claim.name].status == "open"]
    if not doubtful:
        count = min(count, _POINTS_AT_INFINITY)
    if _may_differ_at_infinity(problem, attempt):
        doubtful = chosen
    if attempt.variables:  # A claim across parameter settings needs a grid of them.
        doubtful = [each for each in doubtful if set(each.variables) <= set(attempt.variables)]
    if doubtful and deadline.has_time:
        searched = _to_search(problem, region, attempt)
        report = _with_refutations(report, searched, doubtful, region, count, seed, deadline)
    if not deadline.has_time and any(each.status == "open" for each in report.checks):
        note = f"The work stopped after {deadline.seconds:g} s. Raise --time-limit to go further."
        report = replace(report, notes=(*report.notes, note))
    if proof is not None:
        write_proof(report, proof)
    return report


def _fixed_parameters(problem: Problem, region: Region) -> object:
    if not isinstance(problem.parameters, Parameters):
        return problem.parameters
    free = {each.key for each in region.ranges}
    return Parameters(
        {key: each for key, each in vars(problem.parameters).items() if key not in free}
    )


def _may_differ_at_infinity(problem: Problem, attempt: "Attempt") -> bool:
    """Whether the problem may ask for an infinite horizon to which a proof does not carry over.

    A claim that holds at each finite horizon and fails there is refuted, and not proved.
    """
    model = attempt.model
    if model is None or problem.model.horizon != math.inf:
        return False
    is_finite = all(each.low is not None and each.high is not None for each in model.domain)
    is_undiscounted = model.discount == ONE and not model.discount_rate
    # Terminal values that have no bound may outgrow a discount.
    if not is_finite and getattr(problem.model, "terminal", None):
        return True
    if problem.horizon == math.inf:
        return True
    return is_undiscounted and (is_finite or bool(getattr(problem.model, "absorbing", None)))


def _to_search(problem: Problem, region: Region, attempt: "Attempt") -> Problem:
    """The problem with a horizon, and with a box if its states may have no end."""
    model = problem.model
    is_ranged = any(each.key in ("horizon", "discount") for each in region.ranges)
    if model.horizon is None and not model.clock and not is_ranged:
        problem = problem.at_horizon(_HORIZON)
    if problem.within or not isinstance(model, Model) or not attempt.is_endless:
        return problem
    states = [state for walk in attempt.walks for state in walk.states[:_STATES_SEARCHED]]
    columns = zip(attempt.variables, zip(*states, strict=True), strict=True)
    limits = [(name, min(each), max(each)) for name, each in columns if name not in attempt.modes]
    return problem.changed(within=Box(tuple(limits)))


def _with_refutations(
    report: ProofReport,
    problem: Problem,
    claims: Sequence[Claim],
    region: Region,
    count: int,
    seed: int,
    deadline: Deadline,
) -> ProofReport:
    # A setting at which a queue is unstable would widen its box up to the limit, and take minutes.
    most_states = current_limits().max_states
    if problem.within and most_states == DEFAULTS.max_states:
        most_states = _MOST_STATES
    try:
        with unwarned(), use_limits(max_states=most_states):
            found = search_structure(problem, claims, region, count, seed, deadline.end)
    except InputError as error:
        note = f"The search for a counterexample could not be made: {error}"
        return replace(report, notes=(*report.notes, note))
    checks = {check.name: check for check in report.checks}
    notes = list(report.notes)
    for failed in (check for check in found.checks if check.failures):
        if checks[failed.name].status == "proved":
            notes.append(
                f"{failed.name} holds at every finite horizon, but not at the infinite one."
            )
        kept = {each.name: getattr(failed, each.name) for each in fields(CheckResult)}
        checks[failed.name] = ProofResult(**{**kept, "status": "refuted"})
    return replace(report, checks=tuple(checks.values()), notes=tuple(notes), search=found.search)
