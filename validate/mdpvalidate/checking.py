"""`check`: a candidate against the reference, and the paper's claims."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from fractions import Fraction

from mdpbuild._support.files import PathLike
from mdpbuild._support.numerals import to_integer
from mdpbuild.errors import InputError
from mdpbuild.matrices.arrays import Array
from mdpbuild.offloading.scenario import Scenario
from mdpbuild.offloading.settings import Source, load_scenario, make_scenario
from mdpbuild.offloading.truncation import state_rows
from mdpbuild.solvers.stream import solver_name
from mdpvalidate.candidates.answers import Answers, Questions, same_problem
from mdpvalidate.candidates.function import TIME_LIMIT, Interviewer
from mdpvalidate.candidates.kinds import Candidate, Given, to_candidate
from mdpvalidate.candidates.sampling import queues_for
from mdpvalidate.candidates.table.reading import STDIN, read_table, table_name
from mdpvalidate.checks.tally import Cases
from mdpvalidate.diagnosis.matching import with_diagnosis
from mdpvalidate.findings import Findings
from mdpvalidate.offloading.cases import random_cases, standard_cases
from mdpvalidate.offloading.lean.slot import Slot
from mdpvalidate.reference import Reference, build_reference, require_checkable
from mdpvalidate.report.results import Report
from mdpvalidate.tolerance import TIGHT, Tolerance

_BOX_UNDER_LOCAL_COST, _LARGEST_BOXED = 2, 6


@dataclass(frozen=True)
class _Named:
    """A scenario to check whole, and the states that the user added to it."""

    scenario: Scenario
    states: Array
    box: int | None


def check(
    scenario: Source | None = None,
    candidate: Given = "lean",
    *,
    reference: str = "toolbox",
    states: Iterable[object] = (),
    box: int | None = None,
    claims: bool | None = None,
    all_horizons: bool = False,
    random: int = 0,
    seed: int = 0,
    rtol: float | None = None,
    atol: float | None = None,
    time_limit: float = TIME_LIMIT,
) -> Report:
    """Compare `candidate` with the `reference` solver, on `scenario` or on the standard cases.

    `candidate` is `"lean"`, a function `f(scenario, state, horizon)` that returns a value or
    `(value, action)`, `"file.py:function"`, `"module:function"`, or the path of a table.
    `states` and `box` add states to the scenario, and `random` adds seeded random scenarios.
    `claims` tests the paper's claims, by default with the lean candidate only, and `all_horizons`
    does so at every horizon. A function is asked for about `time_limit` seconds.
    """
    solver, tolerance = solver_name(reference), Tolerance(rtol, atol)
    seed, states = to_integer(seed, "the seed", 0), [] if states is None else list(states)
    given, extra = None if scenario is None else load_scenario(scenario), random_cases(random, seed)
    if given is None and (states or box is not None):
        raise InputError("states and a box add to a scenario, so name one")
    named = _Named(given, state_rows(given, states), box) if given else None
    chosen = to_candidate(candidate)
    claims = (chosen.is_lean or all_horizons) if claims is None else claims
    run = Run(chosen, solver, Findings(tolerance, claims, all_horizons), time_limit, seed)
    if chosen.table is None:
        return run.ask(named, [*(extra if named else standard_cases() | extra).values()])
    if extra:
        raise InputError("a table brings its own cases. Pass --random to mdpvalidate cases.")
    if states or box is not None:
        raise InputError("a table brings its own states, so it takes no --state or --box")
    return run.read(chosen.table, given)


class Run:
    """One check of one candidate."""

    def __init__(
        self, candidate: Candidate, solver: str, findings: Findings, time_limit: float, seed: int
    ) -> None:
        self._candidate, self._solver, self._findings = candidate, solver, findings
        self._interviewer = candidate.function and Interviewer(candidate.function, time_limit, seed)

    def ask(self, named: _Named | None, cases: Sequence[Questions]) -> Report:
        """Check the lean solver or a function on a whole scenario, and on lists of questions."""
        findings, interviewer, evidence = self._findings, self._interviewer, []
        share = 0.5 if named and cases else 1
        if named:
            require_checkable(named.scenario.horizon)
            if interviewer is None:
                Slot(named.scenario)  # It refuses a scenario that the paper does not cover.
            reference = self._reference(named.scenario, named.states, named.box, whole=True)
            if interviewer:
                queues = queues_for(reference, reference.positions(named.states), interviewer.seed)
                possible = len(reference.states) * int(named.scenario.horizon)
                evidence.append(interviewer.ask(queues, possible, share))
                findings.examine(reference, evidence[0])
            else:
                findings.examine_lean(reference)
        if interviewer is None:
            for case in cases:
                findings.examine_lean(self._reference(case.scenario, case.states, whole=True))
            return findings.report(self._solver, self._candidate.name)
        for answers in interviewer.ask_each(cases, share):
            evidence.append(answers)
            findings.examine(self._reference(answers.scenario, answers.states), answers)
        findings.notes += interviewer.notes()
        report = findings.report(self._solver, self._candidate.name)
        return with_diagnosis(report, evidence, findings.tolerance, interviewer if named else None)

    def read(self, source: PathLike, scenario: Scenario | None) -> Report:
        findings = self._findings
        table = read_table(source, scenario, findings.tolerance.is_default)
        findings.notes += table.notes
        for answers in table.answers:
            try:
                findings.examine(self._reference(answers.scenario, answers.states), answers)
            except InputError as error:
                line = answers.origin[answers.states.sum(axis=1)[answers.state].argmax()]
                raise type(error)(f"{table_name(source)}, line {line}: {error}") from None
        if scenario is None:
            _add_missing_cases(findings, table.answers, is_piped=source == STDIN)
            _warn_of_rounded_inputs(findings)
        report = findings.report(self._solver, self._candidate.name)
        return with_diagnosis(report, table.answers, findings.tolerance)

    def _reference(
        self, scenario: Scenario, states: Array, box: int | None = None, whole: bool = False
    ) -> Reference:
        claims = bool(self._findings.tests_claims)
        if claims:
            require_checkable(scenario.horizon)
        if claims and scenario.local_cost:
            self._findings.notes.append(
                "Under a local cost some of the paper's claims are false. Their failures are the "
                "model's, and say nothing against a solver whose values and decisions pass."
            )
            if box is None and scenario.max_deadline <= _LARGEST_BOXED:
                box = _BOX_UNDER_LOCAL_COST  # The known counterexamples lie within it.
        if not self._candidate.is_lean:
            scenario = _as_floats(scenario)
        return build_reference(scenario, self._solver, states, box, whole or claims)


def _add_missing_cases(findings: Findings, table: Sequence[Answers], is_piped: bool) -> None:
    """Say if the table stops short of the standard cases.

    A pipe hides its solver's exit status, so there a table that breaks off is taken for a crash.
    """
    questions = []
    for case in standard_cases().values():
        parts = [part for part in table if same_problem(part.scenario, case.scenario)]
        answered = {pair for part in parts for pair in part.pairs()}
        questions += [(case.scenario, pair, pair in answered) for pair in case.pairs()]
    count = sum(is_answered for *_, is_answered in questions)
    if not 0 < count < len(questions):
        return
    findings.notes.append(f"It holds only {count} of the {len(questions)} standard cases.")
    if is_piped and count == sum(map(len, table)) and all(each for *_, each in questions[:count]):
        note = "no answer came. Did the solver crash? To check a part of the cases, use a file"
        for scenario, (state, horizon), _ in questions[count:]:
            findings.add("values", scenario, horizon, Cases.one(True, state, (None, None, note)))


def _warn_of_rounded_inputs(findings: Findings) -> None:
    example = findings.tallies["values"].smallest
    if example is None:
        return
    *numbers, arrivals = example.scenario.exact
    if any(number.denominator > 10**4 for number in (*numbers, *arrivals)):
        findings.notes.append(
            "The scenario's numbers were taken as the table writes them. If they are rounded, "
            "print more digits, or name the SCENARIO."
        )


def _as_floats(scenario: Scenario) -> Scenario:
    """A candidate gets floats. Where that shows in `1 - p_a` or `1 - mu`, so does the reference."""
    changes = []
    for key in ("agent_probability", "service_probability"):
        written, rounded = getattr(scenario.exact, key), Fraction(getattr(scenario, key))
        if abs(rounded - written) > TIGHT * (1 - written):
            changes.append((key, rounded))
    return make_scenario(scenario, changes)
