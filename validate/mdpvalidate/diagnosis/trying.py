"""Trying each general mistake, with a bound on the work. An error here never changes a verdict."""

from collections.abc import Callable, Sequence

from mdpbuild.errors import describe
from mdpbuild.limits import current_limits, use_limits
from mdpvalidate.candidates.guarding import TimeIsUp, call_limits, captured_stdout
from mdpvalidate.checks.evidence import Diagnosis
from mdpvalidate.diagnosis.mistakes import MIXED_AMOUNTS, MistakenModel, Reading, general_mistakes
from mdpvalidate.run.subject import Subject

MOST_WORK = 1e10
"""In the unit of `MistakenModel.work`. It takes about a minute."""

_HANGING_SECONDS = 20
"""A user's model may never return for a parameter that it was not meant for."""

Fit = Callable[[Reading], float]
"""How well one reading of a mistake explains the answers. It is 0 if it does not."""


class RuledOut(Diagnosis):
    """Every mistake was tried on these answers and none fits, so none would fit more answers."""


def safely(fit: Fit, reading: Reading) -> float:
    """A mistake that leaves no model, however the model's functions refuse it, was not made."""
    try:
        return fit(reading)
    except (Exception, SystemExit):
        return 0


def try_mistakes(
    subject: Subject, trials: Sequence[MistakenModel], fit: Fit, most_work: float = MOST_WORK
) -> tuple[dict[str, float], str]:
    """How well each general mistake fits, and a sentence if some were left out.

    The mistakes are those that could be made at the first of the `trials`.
    """
    found: dict[str, float] = {}
    try:
        mistakes = list(general_mistakes(trials[0], subject.mistakes().tunable))
    except (Exception, SystemExit) as error:
        cause = describe(error)
        return found, f" Most were not tried, since the model could not be built again: {cause}"
    # A mistake in a parameter can make a model far larger, and then it is not the one made here.
    most = 20 * max(len(trial.states) for trial in trials) + 20 * len(trials[0].mdp.states) + 2000
    most_work += sum(trial.work for trial in trials)  # Earlier work does not count.
    limits = use_limits(max_states=min(most, current_limits().max_states))
    with limits, captured_stdout(), call_limits() as alarm:
        for tried, (name, readings) in enumerate(mistakes):
            has_simpler = any(not each.startswith(MIXED_AMOUNTS) for each in found)
            if name.startswith(MIXED_AMOUNTS) and has_simpler:
                break  # These come last, and can mimic a simpler mistake.
            untried = f"{len(mistakes) - tried} of them were left untried"
            if sum(trial.work for trial in trials) > most_work:
                return found, f" The model is large, so {untried}."
            try:
                alarm(_HANGING_SECONDS)
                if best := _best_fit(fit, readings):
                    found[name] = best
                alarm(0)
            except TimeIsUp:
                return found, f' Trying "{name}" took over {_HANGING_SECONDS} s, so {untried}.'
    return found, ""


def _best_fit(fit: Fit, readings: Sequence[Reading]) -> float:
    best = 0.0
    for reading in readings:
        best = max(best, safely(fit, reading))
        if best == 1:  # No reading can explain more than all.
            break
    return best
