"""What tuning found, in words."""

from collections.abc import Mapping
from typing import Any

from mdpbuild._support.text import plural
from mdpbuild.policies.results import Tuning
from mdpbuild.problems.parameters import values_text


def tuning_text(values: Mapping[str, Any], tuning: Tuning) -> str:
    text = f"{values_text(values)} is the best of {plural(tuning.combinations, 'combination')}."
    if tuning.unstable:
        text += f" Left out as unstable: {tuning.unstable:,}."
    if tuning.infeasible + tuning.unstable == tuning.combinations:
        text += " None meets the constraints."
    elif tuning.infeasible:
        text += f" Left out for breaking a constraint: {tuning.infeasible:,}."
    if tuning.at_end:
        keys = " and ".join(tuning.at_end)
        text += f" It is at an end of the range of {keys}, so a wider range may do better."
    return text
