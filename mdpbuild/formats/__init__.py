"""Model files. A format is one module with `write` and perhaps `read`, and one row of `FORMATS`.

The command line imports this to recognise a suffix, so numpy and scipy are imported late.
"""

import os
import re
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING

from mdpbuild._support.files import PathLike, located, require_writable
from mdpbuild.errors import InputError, choose

if TYPE_CHECKING:
    from mdpbuild.mdp import MDP


@dataclass(frozen=True)
class Format:
    name: str
    suffix: str
    readable: bool = True
    exact: bool = False
    """Whether numbers are text, so that `read` can also give them as fractions."""
    model_checker: bool = False
    """Whether it is for Storm or PRISM, which know of no discount and no terminal values."""
    companions: tuple[str, ...] = ()
    """The suffixes of the files that may be written beside it."""

    def written_files(self, path: PathLike) -> list[PathLike]:
        place = Path(located(path))
        return [
            path,
            *(place.with_suffix(each) for each in self.companions if each != place.suffix),
        ]

    @property
    def module(self) -> ModuleType:
        return import_module(f"{__name__}.{self.name}")


FORMATS = {
    each.name: each
    for each in (
        Format("npz", ".npz"),
        Format("mat", ".mat"),
        Format(
            "mtx", ".mtx", readable=False, companions=(".pairs.csv", ".costs.csv", ".states.csv")
        ),
        Format("drn", ".drn", exact=True, model_checker=True),
        Format(
            "prism",
            ".tra",
            exact=True,
            model_checker=True,
            companions=(".trew", ".sta", ".lab", ".srew"),
        ),
        Format("umb", ".umb", model_checker=True),
    )
}
_BY_SUFFIX = {each.suffix: each for each in FORMATS.values()}


def is_model_file(path: PathLike) -> bool:
    return Path(path).suffix.lower() in _BY_SUFFIX


def files_of(path: PathLike, name: str | None) -> list[str]:
    """The files that belong to a model file: itself, and those that PRISM keeps beside it."""
    place = Path(located(path))
    if find_format(path, name).name != "prism" or not place.parent.is_dir():
        return [str(place)]
    companion = re.compile(rf"{re.escape(place.stem)}(\.sta|\.lab|\d*\.[st]rew)", re.IGNORECASE)
    beside = (each for each in place.parent.iterdir() if companion.fullmatch(each.name))
    return [str(place), *map(str, sorted(beside))]


def find_format(path: PathLike, name: str | None) -> Format:
    """The format called `name`, or else the one that the suffix of `path` stands for."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"a model file is given by its path, not {path!r:.60}")
    if name is not None:
        return _BY_SUFFIX.get(f".{name}".lower()) or choose("format", name, FORMATS)
    if not is_model_file(path):
        raise InputError(
            f"{path}: its suffix is not one of {', '.join(_BY_SUFFIX)}. "
            f"Use one of those, or name the format: {', '.join(FORMATS)}."
        )
    return _BY_SUFFIX[Path(path).suffix.lower()]


def export(mdp: "MDP", path: PathLike, format: str | None = None) -> list[Path]:
    """Write `mdp` as npz, mat, mtx, drn, prism or umb: by default, as the suffix says.

    Returns the files that were written, as mtx and prism have several. No file is replaced until
    all are whole.
    """
    from mdpbuild.formats.writing import write_model

    kind = find_format(path, format)
    require_writable(path)
    return write_model(kind, mdp, Path(located(path)))


def load(
    path: PathLike,
    format: str | None = None,
    *,
    rewards: str | None = None,
    maximize: bool | None = None,
    number_actions: bool = False,
) -> "MDP":
    """Read an npz, mat, drn, prism or umb file. Every state that it declares is kept.

    `rewards` names one of several reward models. `maximize` sets the direction in which its
    numbers are optimised, and never changes their sign. `number_actions` drops the names of
    actions for their positions in each state, for a file that uses a name twice in one state.
    """
    from mdpbuild.formats.reading import read_model

    kind = find_format(path, format)
    if not kind.readable:
        raise InputError(f"{path}: {kind.name} is for export only. Use npz to read a model back.")
    rewards = None if rewards is None else str(rewards)
    return read_model(kind, Path(path), rewards, maximize, number_actions)
