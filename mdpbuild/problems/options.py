"""The keywords that say what is asked of a source. Every function that takes a source has them."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypedDict

from mdpbuild._support.numerals import Horizon, Number
from mdpbuild.formats.options import Names
from mdpbuild.model import Box, Ranges


class Options(TypedDict, total=False):
    """`Problem` explains each."""

    parameters: Mapping[str, Any] | Iterable[tuple[str, Any]] | None
    horizon: Horizon | None
    discount: Number | None
    goal: str | Sequence[str] | None
    probability: bool
    avoid: str | Sequence[str] | None
    maximize: bool | None
    within: Box | Ranges | None
    grow: bool
    as_cut: bool
    box: int | None
    subject_to: Sequence[str] | None
    format: str | None
    rewards: str | None
    number_actions: bool
    names: Names | str | None
    layout: str | None
