"""From a source to its subject, and the claims that subjects bring along."""

from functools import partial

from mdpbuild.matrices.states import States
from mdpbuild.offloading.family import ScenarioFamily
from mdpbuild.problems.problem import Problem
from mdpvalidate.offloading.subject import Offloading
from mdpvalidate.offloading.theorems import Theorem
from mdpvalidate.run.subject import Subject

NAMED_CLAIMS = {key: partial(Theorem, key) for key in ("theorem1", "theorem2")}


def subject_of(problem: Problem, sample: States | None = None) -> Subject:
    kind = Offloading if isinstance(problem.family, ScenarioFamily) else Subject
    return kind(problem, sample)
