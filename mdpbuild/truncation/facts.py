"""What a result says about the way in which its model was made finite."""

from typing import Any

from mdpbuild.truncation.builds import Builds, Built
from mdpbuild.truncation.converging import Convergence


def truncation_of(built: Built) -> str:
    if built.problem.within:
        return "within"
    return "closed" if built.mdp.reach is None else "depth"


def converged_facts(builds: Builds, found: Convergence) -> dict[str, Any]:
    """The box that was asked about, the one that was solved, and the digits that have converged.

    `digits` is None if no run can meet the edge, so that the truncation loses nothing.
    """
    asked = builds.problem.within or (builds.box if builds.reports_box else found.wide.box)
    return {
        "within": asked.to_dict(),
        "wider_box": found.wide.box.to_dict(),
        "digits": found.digits,
    }
