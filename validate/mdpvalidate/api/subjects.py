"""From a source to its subject, and the claims that subjects bring along."""

from functools import partial

from mdpbuild.jobs.job import Job
from mdpbuild.matrices.states import States
from mdpbuild.offloading.family import ScenarioFamily
from mdpvalidate.offloading.subject import Offloading
from mdpvalidate.offloading.theorems import Theorem
from mdpvalidate.run.subject import Subject

NAMED_CLAIMS = {key: partial(Theorem, key) for key in ("theorem1", "theorem2")}


def subject_of(job: Job, sample: States | None = None) -> Subject:
    kind = Offloading if isinstance(job.family, ScenarioFamily) else Subject
    return kind(job, sample)
