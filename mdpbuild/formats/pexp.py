"""PRISM's explicit files in one: each is a section that begins with a comment."""

import math
import re
from itertools import pairwise
from pathlib import Path

import numpy as np

from mdpbuild.errors import InputError
from mdpbuild.formats.lines import blocks
from mdpbuild.formats.listing import Listing, choose_rewards
from mdpbuild.formats.prism import read_parts
from mdpbuild.formats.prism.rewards import NAME, Structure
from mdpbuild.formats.prism.tables import Part, Table

_TITLE = re.compile(r"#\s*(States|Labels|Observations|State rewards|Transition rewards)\s*")
_REWARDS = {"State rewards": ".srew", "Transition rewards": ".trew"}


def read(path: Path, rewards: str | None, exact: bool = False) -> Listing:
    parts: dict[str, Part] = {}
    structures: dict[str, Structure] = {}
    for (first, title, name), (stop, _, _) in pairwise([*_titles(path), (math.inf, "", "")]):
        if title in _REWARDS:
            key = _REWARDS[title]
            # A structure without a name goes by its number.
            number = 1 + sum(key in structure for structure in structures.values())
            home = structures.setdefault(name or str(number), {})
        else:
            key = title
            home = parts
        if key in home:
            raise InputError(f"{path}, line {first}: the section {title!r} is repeated")
        home[key] = Part(path, int(first), stop)
    table = Table(parts["Transitions"])
    by_number = {str(number): name for number, name in enumerate(structures, 1)}
    if rewards not in structures:
        rewards = by_number.get(str(rewards), rewards)
    chosen = choose_rewards(path, list(structures), rewards)
    structure = {} if chosen is None else list(structures.values())[chosen]
    if _may_be_cut_off(structure):
        raise InputError(
            f"{path}: it ends before the section of transition rewards, so it may be cut off. If "
            "there are none, add the line '# Transition rewards' under the name of the reward "
            "structure, and then the counts of the model with 0 for the last."
        )
    others = {
        name: each
        for name, each in structures.items()
        if structure and each is not structure and not _may_be_cut_off(each)
    }
    return read_parts(table, parts.get("States"), parts.get("Labels"), structure, others, exact)


def _may_be_cut_off(structure: Structure) -> bool:
    """PRISM writes the state rewards and then those of transitions. No count shows a lost end."""
    return [*structure] == [".srew"] and structure[".srew"].stop == math.inf


def _titles(path: Path) -> list[tuple[float, str, str]]:
    """The first line of each section, its title, and the name of its reward structure."""
    titles: list[tuple[float, str, str]] = [(1, "Transitions", "")]
    name = ""
    for lines in blocks(path):
        for line in np.flatnonzero(lines.is_comment).tolist():
            if found := NAME.fullmatch(lines.texts[line]):
                name = found[1]
            elif found := _TITLE.fullmatch(lines.texts[line]):
                titles.append((lines.numbers.item(line), found[1], name))
                name = ""
    return titles
