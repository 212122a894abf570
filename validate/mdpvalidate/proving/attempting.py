"""From a problem and its claims to those that are proved, and why the others are not."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from functools import partial

from mdpbuild.builder.truncating import variables_of
from mdpbuild.errors import InputError
from mdpbuild.matrices.labels import entries_of, label_text, to_label
from mdpbuild.model import Model, Ranges, column_of
from mdpbuild.problems.problem import Problem
from mdpbuild.problems.ranges import Region
from mdpvalidate.proving import goals, statements
from mdpvalidate.proving.modelling import assumed_facts, to_symbolic, walks_of
from mdpvalidate.proving.modes import is_word, modes_of
from mdpvalidate.proving.obstacles import Deadline, Obstacle
from mdpvalidate.proving.plain import Walk
from mdpvalidate.proving.prover import Prover, survey_texts, why_unprovable
from mdpvalidate.proving.reading import to_intervals, to_lemmas
from mdpvalidate.proving.reasoning import Reasoner
from mdpvalidate.proving.results import ProofResult
from mdpvalidate.proving.symbolic import SymbolicModel
from mdpvalidate.proving.tracing import require_supported
from mdpvalidate.proving.unknowns import Unknowns
from mdpvalidate.structure.claim import Claim
from mdpvalidate.structure.parsing import to_claim
from mdpvalidate.structure.policies import PolicyClaim

_MOST_VARIABLES = 3


@dataclass
class Attempt:
    """How far the prover has come. The `results` are proved or open, by the claims' names."""

    results: dict[str, ProofResult] = field(default_factory=dict)
    walks: Sequence[Walk] = ()
    model: SymbolicModel | None = None
    scope: str = ""
    notes: list[str] = field(default_factory=list)
    variables: Sequence[str] = ()
    modes: Collection[str] = ()
    """The variables whose values are strings or enum members."""

    @property
    def proved(self) -> int:
        return sum(each.status == "proved" for each in self.results.values())

    @property
    def is_endless(self) -> bool:
        """Whether a walk from the start was stopped before it had found all the states."""
        return not all(each.is_complete for each in self.walks)


def attempt_proofs(
    problem: Problem,
    claims: Sequence[Claim],
    region: Region,
    lemmas: Sequence[str],
    domain: Ranges | None,
    deadline: Deadline,
) -> Attempt:
    """Try the claims or, if there are none, all that fit the model."""
    attempt = partial(_attempt, problem, claims, region, lemmas, domain, deadline)
    first = attempt(leaves_out_ends=False)
    is_of_policy = all(isinstance(each, PolicyClaim) for each in claims)
    has_ends = getattr(problem.model, "absorbing", None)
    if first.proved >= len(claims) or not is_of_policy or not has_ends:
        return first
    # A policy has nothing to decide in an end state, whose value of 0 may spoil the values' shape.
    second = attempt(leaves_out_ends=True)
    return second if second.proved > first.proved else first


def _attempt(
    problem: Problem,
    claims: Sequence[Claim],
    region: Region,
    lemmas: Sequence[str],
    domain: Ranges | None,
    deadline: Deadline,
    leaves_out_ends: bool,
) -> Attempt:
    attempt = Attempt()
    is_survey = not claims
    try:
        variables = _variables(problem.model)
        unknowns = Unknowns(problem, region, variables, leaves_out_ends, modes_of(problem.model))
        attempt.variables = variables
        attempt.modes = unknowns.mode_names
        attempt.notes += statements.numberings(unknowns.mode_names)
        _require_known_variables(problem, claims, unknowns.variables)
        intervals = to_intervals(domain, unknowns)
        read = [lemma for text in lemmas for lemma in to_lemmas(text, unknowns)]
        named = {f"lemma {k}": lemma for k, lemma in enumerate(read, 1)}
        reasoner = Reasoner(unknowns.whole, deadline)
        facts = assumed_facts(unknowns, reasoner)
        attempt.walks = walks_of(unknowns, facts, reasoner)
        modelled = to_symbolic(unknowns, facts, attempt.walks, intervals, reasoner)
        attempt.model = modelled.model
        attempt.scope = statements.scope(modelled.model, region, modelled.refusals)
        if is_survey:
            numbers = [name for name in variables if name not in attempt.modes]
            texts = survey_texts(numbers, goals.all_actions(modelled.model))
            claims = [to_claim(text, {}) for text in texts]
        prover = Prover(modelled, attempt.walks, named, claims, reasoner)
    except Obstacle as obstacle:
        for name in [claim.name for claim in claims] or ["any claim"]:
            attempt.results[name] = still_open(name, str(obstacle))
        return attempt

    for claim in claims:
        try:
            if reason := why_unprovable(claim, variables, attempt.modes):
                raise Obstacle(reason)
            result = prover.prove(claim)
            if result.cases or not is_survey:  # An action without a rival is not worth a line.
                attempt.results[claim.name] = result
        except Obstacle as obstacle:
            attempt.results[claim.name] = still_open(claim.name, str(obstacle))
        except goals.NoCase as error:
            if not is_survey:
                raise InputError(f"{claim.name} has no case: {error}") from None
    for name in named:
        if name in prover.search.dropped:
            attempt.notes.append(f"No proof uses {name}, since {prover.search.dropped[name]}.")
    return attempt


def still_open(name: str, reason: str) -> ProofResult:
    return ProofResult(
        name=name, status="open", cases=0, failures=0, worst=0.0, coverage="", reason=reason
    )


def _variables(model: object) -> tuple[str, ...]:
    require_supported(model)
    assert isinstance(model, Model)
    start = to_label(model.first_start)
    entries = entries_of(start)
    are_plain = all(type(each) in (int, bool) or is_word(each) for each in entries)
    if len(entries) > _MOST_VARIABLES or not are_plain:
        raise Obstacle(
            f"the prover handles states of up to {_MOST_VARIABLES} whole numbers, or of such "
            f"numbers and modes, and these look like {label_text(start):.60}"
        )
    variables = tuple(variables_of(model))
    if len(variables) != len(entries):
        raise Obstacle(
            "the entries of a state are not all whole numbers, and so need names. Give the model "
            "`variables`"
        )
    return variables


def _require_known_variables(
    problem: Problem, claims: Sequence[Claim], variables: Sequence[str]
) -> None:
    for claim in claims:
        for name in claim.variables:
            if name not in ("horizon", "T", "discount") and not problem.family.find_key(name):
                try:
                    column_of(name, variables)
                except InputError as error:
                    raise error.at(claim.name) from None
