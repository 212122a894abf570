"""Loading a user's Python object from `file.py:name` or `module:name`."""

import hashlib
import importlib
import re
import sys
import traceback
from contextlib import redirect_stdout
from importlib.machinery import PathFinder
from pathlib import Path
from types import ModuleType
from typing import Any

from mdpbuild._support.files import located, open_binary
from mdpbuild.errors import InputError, describe, suggestion

_PREFIX = "_user_"
_REFERENCE = re.compile(r"(.+\.py|[\w.]+):([^\W\d]\w*|(?<=\.py:)\w+(?:\.\w+)+)", re.IGNORECASE)


def is_reference(text: str) -> bool:
    """Whether `text` is meant to name Python code. It may still lack its `:name`."""
    return bool(_REFERENCE.fullmatch(text)) or text.lower().rstrip(":").endswith(".py")


def source_of(reference: str) -> bytes | None:
    """The contents of the file in `file.py:name`, or None for a module."""
    place, _ = _split(reference)
    if not place.lower().endswith(".py"):
        return None
    with open_binary(located(place, reference)) as stream:
        return stream.read()


def file_of(reference: str) -> str | None:
    """The file that holds `file.py:name` or `module:name`, found without running it."""
    place = reference.rpartition(":")[0] or reference
    if place.lower().endswith(".py"):
        return located(place, reference)
    search, found = [*sys.path, located(".", reference)], None
    for part in place.split("."):
        if not (found := PathFinder.find_spec(part, search)):
            return None
        search = list(found.submodule_search_locations or ())
    return found.origin if found else None


def is_imported(reference: str) -> bool:
    """Whether `module:name` lies in a module that this process has already loaded."""
    return _split(reference)[0] in sys.modules


def pickled(value: object) -> bytes:
    """`value` for another process, with the code of users' files and of lambdas inside."""
    import cloudpickle

    for name, module in list(sys.modules.items()):
        if name.startswith(_PREFIX):
            cloudpickle.register_pickle_by_value(module)
    return cloudpickle.dumps(value)


def load_object(reference: str, source: bytes | None = None) -> Any:
    """Run the file or import the module, and return the named object.

    `source` stands in for the file, on a machine that does not have it.
    What the code prints while it loads goes to stderr.
    """
    place, name = _split(reference)
    source = source_of(reference) if source is None else source
    try:
        with redirect_stdout(sys.stderr):
            module = (
                _import(place, reference) if source is None else _execute(place, source, reference)
            )
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if frame.filename == place]
        where = f"{place}, line {lines[-1]}" if lines else place
        raise InputError(f"{where}: loading it raised {describe(error)}") from error
    found: Any = module
    for part in name.split("."):
        if not hasattr(found, part):
            public = [key for key in dir(found) if not key.startswith("_")]
            hint = suggestion(part, public) if public else "It defines nothing."
            raise InputError(f"{place} has no {name!r}. {hint}")
        found = getattr(found, part)
    return found


def _split(reference: str) -> tuple[str, str]:
    match = _REFERENCE.fullmatch(reference)
    if not match:
        raise InputError(f"{reference}: name the object too, as in {reference.rstrip(':')}:NAME")
    return match[1], match[2]


def _make_importable(directory: Path) -> None:
    if str(directory) not in sys.path:
        sys.path.append(str(directory))


def _import(name: str, reference: str) -> ModuleType:
    _make_importable(Path(located(".", reference)).resolve())
    return importlib.import_module(name)


def _execute(place: str, source: bytes, reference: str) -> ModuleType:
    path = Path(located(place, reference)).resolve()
    _make_importable(path.parent)
    # A name of its own, so that a file called random.py does not displace the real module.
    module = ModuleType(f"{_PREFIX}{hashlib.sha256(bytes(path)).hexdigest()[:12]}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    exec(compile(source, place, "exec"), vars(module))
    return module
