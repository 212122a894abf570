"""From a source to its subject."""

from mdpbuild.matrices.states import States
from mdpbuild.offloading.family import ScenarioFamily
from mdpbuild.points import Point
from mdpvalidate.offloading.subject import Offloading
from mdpvalidate.subject import Subject


def subject_of(point: Point, sample: States | None = None) -> Subject:
    kind = Offloading if isinstance(point.family, ScenarioFamily) else Subject
    return kind(point, sample)
