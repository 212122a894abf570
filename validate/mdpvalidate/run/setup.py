"""What stays the same throughout one check."""

from dataclasses import dataclass

from mdpbuild.solvers.registry import Solver
from mdpvalidate.run.subject import Subject
from mdpvalidate.tolerance import Tolerance


@dataclass(frozen=True)
class Setup:
    """The model to check against, the reference solver, and the tolerance for values."""

    subject: Subject
    solver: Solver
    tolerance: Tolerance
    claims: bool | None = None
    """Whether the subject's own claims are tested or reported as skipped. None leaves them out."""
    all_horizons: bool = False
    """Whether those claims are tested at every horizon."""
