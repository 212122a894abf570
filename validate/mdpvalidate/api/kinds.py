"""The kinds of `check`. Each opens the candidate, and reports on one generator of findings."""

from collections.abc import Generator, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import partial

from mdpbuild._support.numerals import to_integer
from mdpbuild.errors import InputError, StillGrowing, TooLarge, refuse_beside
from mdpbuild.problems.grid import Varied
from mdpbuild.problems.problem import Problem
from mdpvalidate.api.concluding import report_on, report_on_summary
from mdpvalidate.api.subjects import subject_of
from mdpvalidate.candidates.candidate import Candidate
from mdpvalidate.candidates.command import Command, Failure, Words
from mdpvalidate.candidates.kinds import Given, is_function, is_lean
from mdpvalidate.candidates.own import OwnSolvers
from mdpvalidate.candidates.stage_function import StageFunction
from mdpvalidate.candidates.table.candidate import Table
from mdpvalidate.questions import AllStates, Inquiry, Questions
from mdpvalidate.ranges.plan import Plan
from mdpvalidate.ranges.solvers import Kind, search_solver
from mdpvalidate.results import Report
from mdpvalidate.run.choosing import to_candidate, to_command
from mdpvalidate.run.findings import Crashed, Finding
from mdpvalidate.run.full import check_fully
from mdpvalidate.run.lists import refuse_random, whole
from mdpvalidate.run.sampling import check_samples
from mdpvalidate.run.setup import Setup
from mdpvalidate.run.tables import check_command, check_table

_GOES_WITH = {
    "--sample": ("--state", "--box", "--rtol or --atol"),
    "--index": ("--run", "--state", "--rtol or --atol"),
    "--guarantee": ("--tune", "--run", "--reference"),
    "--subject-to": ("--run", "--reference", "--rtol or --atol"),
    "--run": ("--claims", "--reference", "--rtol or --atol"),
}
"""The flags that choose another kind than the full check, each with the options that it takes.

The first that is given counts. So `--run`, which most other kinds take, has to come last.
"""


@dataclass(frozen=True, kw_only=True)
class Request:
    """The arguments of `check` that several kinds share."""

    setup: Setup
    grid: Sequence[Problem]
    """The parameter settings of `vary`. It is empty if nothing is varied."""
    plan: Plan | None
    """The search of `ranges`, which takes the place of the grid."""
    states: Sequence[object]
    candidate: Given | None
    command: Words | None
    random: int
    seed: int
    time_limit: float

    @property
    def problems(self) -> Sequence[Problem]:
        return self.grid or [self.setup.subject.problem]


def is_own_solver(candidate: Given | None, command: Words | None) -> bool:
    return command is None and (candidate is None or is_lean(candidate))


def refuse_conflicts(request: Request, given: Mapping[str, object]) -> None:
    """Refuse what the chosen kind would ignore. `given` is true for each flag that was used."""
    kind = next((flag for flag in _GOES_WITH if given[flag]), None)
    if kind is None:
        return
    allowed = (kind, *_GOES_WITH[kind])
    refuse_beside(kind, {flag: value for flag, value in given.items() if flag not in allowed})
    request.setup.subject.require_source(kind)
    if not (request.grid or request.plan):
        refuse_random(request.random)
    if kind != "--sample" and is_own_solver(request.candidate, request.command):
        raise InputError(f"{kind} judges a solver of yours, so name one with --candidate or --run")


def report_on_values(request: Request, standard: bool, has_box: bool) -> Report:
    """Compare the values and actions of a function, a table or a command with the reference's."""
    setup = request.setup
    open_again = partial(_open_candidate, request)
    with closing(_open_candidate(request)) as candidate:
        if isinstance(candidate, Command):
            return _report(request, Kind(_check_command, setup.solver.name, open_again), candidate)
        if request.plan:
            _require_searchable(request, candidate)
            check = partial(_check_whole_models, request.states)
            kind = Kind(check, setup.solver.name, open_again, can_repeat=True)
            return _report(request, kind, candidate)
        with _pointing_to_sample():
            if isinstance(candidate, Table):
                return _report_on_table(request, candidate, has_box)
            return report_on_inquiries(
                setup, _inquiries_for(request, candidate, standard), candidate
            )


def _check_command(
    setup: Setup, command: Candidate, problems: Sequence[Problem], share: float
) -> Iterator[Finding]:
    """Each run of a command has the whole time limit."""
    assert isinstance(command, Command)
    return check_command(setup, command, [subject_of(problem) for problem in problems])


def _check_whole_models(
    named: Sequence[object],
    setup: Setup,
    candidate: Candidate,
    problems: Sequence[Problem],
    share: float,
) -> Iterator[Finding]:
    return check_fully(setup, candidate, [whole(problem, named) for problem in problems], share)


def _require_searchable(request: Request, candidate: Candidate) -> None:
    if request.plan and isinstance(candidate, Table):
        raise InputError(
            "--range asks a solver about parameters of its own choice, and a table has only its "
            "rows. Give a function, or a command with --run."
        )


def _report(request: Request, kind: Kind, candidate: Candidate) -> Report:
    """Run a check at the points of the search, or else at those of the grid."""
    setup = request.setup
    if request.plan:
        return search_solver(request.plan, setup, kind, candidate, report_on_summary)
    findings = kind.check(setup, candidate, request.problems, 1)
    return report_on(setup, findings, kind.reference, candidate, kind.repeat(request.problems))


def report_on_inquiries(setup: Setup, inquiries: Sequence[Inquiry], candidate: Candidate) -> Report:
    """The full check of a solver that can be asked."""
    check = partial(check_fully, inquiries=inquiries)
    return report_on(setup, check(setup, candidate), setup.solver.name, candidate, check)


def _inquiries_for(request: Request, candidate: Candidate, standard: bool) -> list[Inquiry]:
    if request.grid:
        return [whole(problem, request.states) for problem in request.grid]
    thorough = False if standard or candidate.is_ours else None
    lists = request.setup.subject.lists
    groups = lists.checked(request.states, request.random, request.seed, thorough)
    inquiries = [inquiry for group in groups.values() for inquiry in group]
    if not candidate.is_ours:
        return inquiries
    # Our own solvers are quick, so they answer for all that a list's states lead to.
    return [
        AllStates(inquiry.problem, list(inquiry.states))
        if isinstance(inquiry, Questions)
        else inquiry
        for inquiry in inquiries
    ]


def _report_on_table(request: Request, table: Table, has_box: bool) -> Report:
    setup = request.setup
    table.require_settings(setup.subject.problem)
    if to_integer(request.random, "the number of random scenarios", 0) and not request.grid:
        raise InputError("a table brings its own cases. Pass --random to mdpvalidate cases.")
    if request.states or has_box:
        raise InputError("a table brings its own states, so it takes no --state or --box")
    varied = [whole(problem, []) for problem in request.grid]
    return report_on(setup, check_table(setup, table, varied), setup.solver.name, table)


def report_on_sample(request: Request, sample: int) -> Report:
    """Test the optimality equation at so many states, with the function's own values."""
    given = request.candidate
    count = to_integer(sample, "the number of states to sample", 1)
    need = "--sample needs a function f(parameters, state, horizon) that it can call at any state"
    if given is not None and not (is_lean(given) or is_function(given)):
        raise InputError(f"{need}, not a table")

    def check(
        setup: Setup, candidate: Candidate, problems: Sequence[Problem], share: float
    ) -> Iterator[Finding]:
        inquiries = [whole(problem, request.states) for problem in problems]
        seconds = share * request.time_limit
        return check_samples(setup, candidate, inquiries, count, request.seed, seconds)

    with closing(_open_candidate(request)) as candidate:
        if isinstance(candidate, StageFunction):
            raise InputError(f"{need}, but {candidate.name} answers for all states at once")
        if isinstance(candidate, OwnSolvers):
            raise InputError(f"{need}. Name one with --candidate")
        kind = Kind(check, "sampled", partial(_open_candidate, request), can_repeat=True)
        return _report(request, kind, candidate)


def report_on_indices(request: Request, active: object) -> Report:
    """Compare the candidate's values with the Whittle indices of the `active` action."""
    from mdpvalidate.run.indexing import check_indices  # Other kinds start sooner without it.

    setup = request.setup
    setup.subject.columns.holds_indices = True

    def check(
        setup: Setup, candidate: Candidate, problems: Sequence[Problem], share: float
    ) -> Iterator[Finding]:
        candidate_at = partial(_candidate_at, setup, candidate)
        return check_indices(setup, problems, candidate_at, active, request.states, share)

    with closing(_open_candidate(request)) as candidate:
        _require_searchable(request, candidate)
        if isinstance(candidate, Table):
            candidate.require_settings(setup.subject.problem)
        kind = Kind(check, "indices", partial(_open_candidate, request))
        return _report(request, kind, candidate)


def report_on_policy(
    request: Request, guarantee: str | float | None, tune: Varied | None = None
) -> Report:
    """Follow the candidate's actions, and judge them by a `guarantee` or else by constraints."""
    # Other kinds start sooner without these.
    from mdpvalidate.run.following import check_policy, to_share
    from mdpvalidate.run.heuristics import PlainPolicy, to_followed, to_tunable

    setup = request.setup
    setup.subject.columns.judged = ("action",)

    def open_policy() -> Candidate:
        if tune:
            refuse_beside("--tune", {"--run": request.command is not None})
            return to_tunable(setup, request.candidate, tune)
        if request.command is not None:
            return _open_candidate(request)
        return to_followed(setup, request.candidate, request.time_limit, request.seed)

    def check(
        setup: Setup, candidate: Candidate, problems: Sequence[Problem], share: float
    ) -> Iterator[Finding]:
        return check_policy(
            setup,
            problems,
            partial(_candidate_at, setup, candidate),
            guarantee=None if guarantee is None else to_share(guarantee),
            seconds=share * request.time_limit,
            kind=candidate.kind if isinstance(candidate, PlainPolicy) else None,
        )

    with closing(open_policy()) as candidate:
        if isinstance(candidate, Table):
            candidate.require_settings(setup.subject.problem)
        return _report(request, Kind(check, setup.solver.name, open_policy), candidate)


def _open_candidate(request: Request) -> Candidate:
    if request.command is not None:
        return to_command(request.command, request.candidate, request.time_limit)
    return to_candidate(request.setup, request.candidate, request.time_limit, request.seed)


def _candidate_at(
    setup: Setup, candidate: Candidate, problem: Problem
) -> Generator[Finding, None, Candidate | None]:
    """Return what answers at one parameter setting. For a command that is its table, if any."""
    if not isinstance(candidate, Command):
        return candidate
    columns = subject_of(problem).columns
    columns.holds_indices = setup.subject.columns.holds_indices
    columns.judged = setup.subject.columns.judged
    table = candidate.table(problem, None, columns, setup.tolerance.is_default)
    if isinstance(table, Failure):
        yield Crashed(problem.parameters, table)
    return table if isinstance(table, Table) else None


@contextmanager
def _pointing_to_sample() -> Iterator[None]:
    try:
        yield
    except (StillGrowing, TooLarge) as error:
        advice = "To judge a function of one state without building, use --sample K."
        raise type(error)(f"{str(error).rstrip('.')}. {advice}") from None
