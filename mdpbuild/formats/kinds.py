"""The formats of model files. Each is a row of `FORMATS`, and a module with `write` or `read`.

The command line imports this to recognise a suffix, so numpy and scipy are imported late.
"""

import os
import re
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from types import ModuleType

from mdpbuild._support.files import PathLike, located
from mdpbuild.errors import InputError, choose


@dataclass(frozen=True)
class Format:
    """A kind of model file, and what can be done with it."""

    name: str
    suffix: str
    """One suffix, with its dot. It cannot be .json or .toml, which are those of scenarios."""
    readable: bool = True
    writable: bool = True
    exact: bool = False
    """Whether numbers are text, and `read` takes `exact=True` to give them as fractions."""
    model_checker: bool = False
    """Whether it is for Storm or PRISM, which know of no discount and no terminal values."""
    has_names: bool = False
    """Whether users name its columns or arrays, so that `read` takes a whole `Reading`."""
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
        return import_module(f"{__package__}.{self.name}")


FORMATS = {
    each.name: each
    for each in (
        Format("npz", ".npz", has_names=True),
        Format("mat", ".mat", has_names=True),
        Format("csv", ".csv", exact=True, has_names=True),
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
        Format("pexp", ".pexp", writable=False, exact=True, model_checker=True),
        Format("umb", ".umb", model_checker=True),
    )
}
_BY_SUFFIX = {each.suffix: each for each in FORMATS.values()}
READ = ", ".join(each.suffix for each in FORMATS.values() if each.readable)
NO_REWARDS = "(none)"
"""In place of the name of a file's rewards: none are needed."""
PACKED = (".gz", ".xz", ".gzip")
"""The suffixes of a compressed file of Storm or PRISM."""

_BUILD_IT = "Have Storm or PRISM build it, and write it as drn, umb or tra."
_NOT_READ = {
    **dict.fromkeys([".nm", ".pm", ".sm", ".prism"], ("a program in PRISM's language", _BUILD_IT)),
    ".jani": ("a program in JANI", _BUILD_IT),
    **dict.fromkeys(
        [".pomdp", ".pomdpx"], ("a partially observed model", "Every state must be seen.")
    ),
    ".ma": ("a Markov automaton", "Time must be discrete."),
    ".umbt": ("the text form of UMB", "Have PRISM write the binary form."),
    **dict.fromkeys(
        [".sta", ".lab", ".srew", ".trew"], ("a part of a PRISM model", "Name its .tra file.")
    ),
    **dict.fromkeys([".props", ".pctl", ".csl"], ("a list of PRISM's queries", _BUILD_IT)),
    **dict.fromkeys([".dot", ".gv"], ("a drawing of a graph", _BUILD_IT)),
    ".m": ("MATLAB code", "Run it, and then save('model.mat', 'P', 'R', '-v7')."),
    ".npy": ("a single array", "If it holds a solver's answers, give it with --candidate."),
    **dict.fromkeys([".xlsx", ".xls", ".ods"], ("a workbook", "Save its transitions as CSV.")),
    **dict.fromkeys([".rda", ".rdata", ".rds"], ("R's data", "Write its transitions as CSV.")),
    **dict.fromkeys(
        [".zip", ".bz2", ".zst", ".tar", ".tgz"], ("an archive", "Unpack it, or use gzip or xz.")
    ),
    ".py": ("Python code", "Name the model in it, as in model.py:make."),
}


def unpacked_name(path: PathLike) -> Path:
    """`model.tra` for `model.tra.gz`, and any other path as it is."""
    place = Path(path)
    return place.with_suffix("") if place.suffix.lower() in PACKED else place


def is_model_file(path: PathLike) -> bool:
    """Whether the suffix is that of a format. A well-known one that is not read is refused."""
    suffix = unpacked_name(path).suffix.lower()
    if suffix in _NOT_READ:
        what, remedy = _NOT_READ[suffix]
        raise InputError(
            f"{path}: this is {what}, but the files that are read are {READ}. {remedy}"
        )
    return suffix in _BY_SUFFIX


def files_of(path: PathLike, name: str | None, rewards: str | None = None) -> list[str]:
    """The files that belong to a model file: itself, and those that PRISM keeps beside it.

    `rewards` may name a file of rewards that lies elsewhere.
    """
    place = Path(located(path)).absolute()
    files = [place]
    if find_format(path, name).name == "prism":
        named = [place.parent / rewards, Path(rewards).absolute()] if rewards else []
        for main in [place, *(each for each in named if each.is_file())]:
            stem = re.escape(unpacked_name(main).stem)
            companion = re.compile(
                rf"{stem}(\.sta|\.lab|\d*\.[st]rew)(\.gz|\.xz|\.gzip)?", re.IGNORECASE
            )
            files += sorted(
                each for each in main.parent.glob("*") if companion.fullmatch(each.name)
            )
    return list(map(str, files))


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
    return _BY_SUFFIX[unpacked_name(path).suffix.lower()]


def format_to_write(path: PathLike, name: str | None) -> Format:
    """`find_format` for a file that is to be written."""
    if name is None and isinstance(path, str | os.PathLike):
        known = [each.suffix for each in FORMATS.values() if each.writable]
        if Path(path).suffix.lower() not in known:
            names = [each.name for each in FORMATS.values() if each.writable]
            raise InputError(
                f"{path}: its suffix is not one of {', '.join(known)}. "
                f"Use one of those, or name the format: {', '.join(names)}."
            )
    kind = find_format(path, name)
    if not kind.writable:
        raise InputError(f"{path}: {kind.name} is only read. Use prism or umb for PRISM.")
    return kind
