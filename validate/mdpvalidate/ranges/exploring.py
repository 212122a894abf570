"""The search: go through the settings until every check has failed, and shrink each failure."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Generic

from mdpbuild._support.progress import track
from mdpbuild._support.text import plural
from mdpbuild.errors import InputError, LimitError, unwarned
from mdpbuild.problems.ranges import Setting, at_setting
from mdpvalidate.ranges.confirming import Confirmation, confirm
from mdpvalidate.ranges.plan import Examiner, LeftOut, Plan, S
from mdpvalidate.ranges.remarks import each_kind_once
from mdpvalidate.ranges.shrinking import shrink
from mdpvalidate.results import CheckResult, RangeFailure, RangeSearch, Report

_SAME_ERRORS = 20
"""If so many settings raise before any is judged, the cause lies in what was asked."""


@dataclass(frozen=True)
class _Witness(Generic[S]):
    """A setting at which a check fails."""

    setting: Setting
    findings: S
    confirmation: Confirmation


def explore(plan: Plan, examiner: Examiner[S], outcomes: Iterable[S | LeftOut]) -> Report:
    """Report on a search. `outcomes` yields what is found at each setting, when it is asked."""
    search = _Search(plan, examiner)
    waiting = iter(outcomes)
    with track("Searching the ranges", len(plan.settings)) as advance:
        for setting in plan.settings:
            try:
                outcome = plan.in_time(waiting.__next__)
            except LimitError as error:
                if not plan.is_late:
                    raise
                outcome = LeftOut(error, is_refused=False)
            search.take(setting, outcome)
            advance(1)
            if search.is_over:
                break
    return search.report()


class _Search(Generic[S]):
    def __init__(self, plan: Plan, examiner: Examiner[S]) -> None:
        self._plan = plan
        self._examiner = examiner
        self._judged = 0
        self._refused: list[str] = []
        """The error at each setting that has no model."""
        self._unsolved: list[tuple[Setting, InputError]] = []
        self._undecided: list[tuple[Setting, set[str]]] = []
        """The settings at which some checks neither pass nor fail, with those checks."""
        self._witnesses: dict[str, list[_Witness[S]]] = {}
        """For each check that has failed, its first failure and then each simpler one."""

    @property
    def is_over(self) -> bool:
        if not self._judged:
            return len(self._unsolved) >= _SAME_ERRORS or self._plan.is_late
        return self._plan.is_late or self._examiner.is_done(self._witnesses)

    def take(self, setting: Setting, outcome: S | LeftOut) -> None:
        if isinstance(outcome, LeftOut):
            if outcome.is_refused:
                self._refused.append(str(outcome.error))
            else:
                self._unsolved.append((setting, outcome.error))
            return
        for check in [name for name in outcome.tallies if name not in self._witnesses]:
            try:
                witness = self._witness(setting, check, outcome)
            except InputError as error:
                self._unsolved.append((setting, error))
                return
            if witness:
                self._witnesses[check] = [witness]
                shrink(self._plan.region, setting, partial(self._still_fails, check))
        if undecided := set(outcome.undecided_checks()):
            self._undecided.append((setting, undecided))
        self._examiner.count(outcome, self._plan.name(setting))
        self._judged += 1

    def _witness(self, setting: Setting, check: str, findings: S) -> _Witness[S] | None:
        """The failure of a check among the findings, if there is one that fractions let stand."""
        if check not in findings.tallies or not findings.tallies[check].smallest:
            return None
        plan = self._plan
        confirmation = plan.in_time(
            lambda: confirm(self._examiner, plan.problem, setting, check, findings)
        )
        return confirmation and _Witness(setting, findings, confirmation)

    def _still_fails(self, check: str, setting: Setting) -> bool:
        plan = self._plan
        if plan.is_late or not plan.region.admits(plan.problem, setting):
            return False
        try:
            with unwarned():
                point = at_setting(plan.problem, setting)
                findings = plan.in_time(lambda: self._examiner.examine(point, check))
            witness = self._witness(setting, check, findings)
        except InputError:
            return False
        earlier = self._witnesses[check]
        # A simpler example is not worth the loss of its confirmation.
        if not witness or (earlier[-1].confirmation.is_confirmed and witness.confirmation.obstacle):
            return False
        earlier[1:] = [witness]
        return True

    def report(self) -> Report:
        """A check that holds is reported for all settings, and one that fails for its simplest."""
        if not self._judged and not self._witnesses:
            raise self._why_none_is_usable()
        total = self._examiner.report()
        checks: list[CheckResult] = []
        failures = []
        pictures = []
        for result in total.checks:
            if result.failures:
                failure, alone = self._failure(result.name)
                failures.append(failure)
                if alone is not None:
                    (result,) = (each for each in alone.checks if each.name == failure.check)
                    pictures.append(alone._picture)
            elif self._unsolved and result.status == "pass":
                result = replace(result, status="inconclusive")
            checks.append(result)
        search = RangeSearch(
            ranges=tuple(map(str, self._plan.region.ranges)),
            assumptions=tuple(each.text for each in self._plan.region.assumptions),
            seed=self._plan.seed,
            points=self._judged,
            refused=len(self._refused),
            unsolved=len(self._unsolved),
            failures=tuple(failures),
        )
        return replace(
            total,
            checks=tuple(checks),
            search=search,
            notes=(*each_kind_once(total.notes), *self._notes(bool(failures))),
            passes_at_rtol=None,  # Settings that were not tried may need a larger one.
            _doubts=(*each_kind_once(total._doubts), *self._doubts(bool(total._doubts))),
            _extent=each_kind_once(total._extent),
            _picture=next(filter(None, [*pictures, total._picture]), None),
        )

    def _failure(self, check: str) -> tuple[RangeFailure, Report | None]:
        """The simplest setting at which a check fails by itself, with the report on that alone.

        A solver may fail only after it has met other settings, as with a stale cache. Then the
        whole search is the way to reproduce it.
        """
        plan = self._plan
        for witness in reversed(self._witnesses.get(check, [])):
            point = at_setting(plan.problem, witness.setting)
            name = plan.name(witness.setting)
            alone = self._examiner.alone(point, name, check, witness.findings)
            if any(each.name == check and each.failures for each in alone.checks):
                failure = RangeFailure(
                    check=check,
                    setting=plan.texts(witness.setting),
                    confirmed=witness.confirmation.is_confirmed,
                    why_unconfirmed=witness.confirmation.obstacle,
                    command=plan.reproduce(plan, point, check),
                )
                return failure, alone
        command = plan.reproduce(plan, None, check)
        return RangeFailure(check=check, setting=None, command=command), None

    def _why_none_is_usable(self) -> InputError:
        if self._unsolved:
            return self._unsolved[0][1]
        if not self._plan.region:
            return InputError(self._refused[0])
        return InputError(
            f"--range: no parameter setting is usable. Of {len(self._refused):,} that were "
            f"refused, the first: {self._refused[0]}"
        )

    def _notes(self, has_failed: bool) -> Iterator[str]:
        if self._refused:
            yield (
                f"Left out: {plural(len(self._refused), 'refused setting')}. "
                f"The first: {self._refused[0].rstrip('.')}."
            )
        if self._unsolved and has_failed:
            yield self._on_unsolved()

    def _doubts(self, has_doubts: bool) -> Iterator[str]:
        undecided = [each for each, checks in self._undecided if checks - self._witnesses.keys()]
        if undecided and has_doubts and self._plan.region:
            yield (
                f"That concerns {plural(len(undecided), 'parameter setting')}, such as "
                f"{self._plan.name(undecided[0])}. --assume can leave them out."
            )
        if self._unsolved:
            yield self._on_unsolved()

    def _on_unsolved(self) -> str:
        setting, error = self._unsolved[0]
        return (
            f"{plural(len(self._unsolved), 'setting')} could not be judged, which --assume can "
            f"leave out. At {self._plan.name(setting)}: {str(error).rstrip('.')}."
        )
