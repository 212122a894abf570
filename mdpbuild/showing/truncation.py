"""What people are told about a truncation."""

from collections.abc import Mapping
from typing import Any


def box_text(box: dict[str, list[int]]) -> str:
    return " ".join(f"{name}={low}:{high}" for name, (low, high) in box.items())


def evidence_text(facts: Mapping[str, Any]) -> str:
    """One or two sentences on the `wider_box` and the `digits` of a result."""
    box = box_text(facts["wider_box"])
    if facts["digits"] is None:
        return f"The process never reaches the boundary of the box {box}, so nothing is lost."
    return (
        f"The answers have converged to {facts['digits']} digits on the box {box}. "
        "That is evidence, not an error bound."
    )
