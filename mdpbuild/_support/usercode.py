"""Loading a user's Python object from `file.py:name` or `module:name`."""

import hashlib
import importlib
import io
import pickle
import re
import sys
import traceback
from contextlib import redirect_stdout, suppress
from enum import EnumType
from functools import lru_cache
from importlib.machinery import ModuleSpec, PathFinder
from importlib.util import module_from_spec
from operator import attrgetter
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any
from weakref import WeakSet

from mdpbuild._support.files import located, open_binary
from mdpbuild._support.siblings import Siblings, has_free_name
from mdpbuild.errors import InputError, describe, suggestion

_CACHED: Any = type(lru_cache(len))
_REFERENCE = re.compile(r"(.+\.py|[\w.]+):([^\W\d]\w*|(?<=\.py:)\w+(?:\.\w+)+)", re.IGNORECASE)
_siblings: dict[Path, Siblings] = {}
"""Those of each file, and those last used in each directory."""
_files: WeakSet[ModuleType] = WeakSet()
"""The modules of the users' files that were run here. Another machine may not have those files."""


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
    search = [located(".", reference), *sys.path]
    found = None
    for part in place.split("."):
        found = PathFinder.find_spec(part, search)
        if not found:
            return None
        search = list(found.submodule_search_locations or ())
    return found.origin if found else None


def is_imported(reference: str) -> bool:
    """Whether `module:name` lies in a module that this process has already loaded."""
    return _split(reference)[0] in sys.modules


def pickled(value: object, own_enums: bool = True) -> bytes:
    """`value` for another process, with the code of users' files and of lambdas inside."""
    import cloudpickle

    class Pickler(cloudpickle.Pickler):
        def reducer_override(self, part: Any) -> Any:
            """A sibling cannot go by a name that stands for another module."""
            if type(part) is ModuleType and sys.modules.get(part.__name__, part) is not part:
                contents = {key: each for key, each in vars(part).items() if key != "__builtins__"}
                return ModuleType, (part.__name__,), contents
            if own_enums and (file := _file_of_enum(part)):
                return _enum_of, (file, part.__qualname__, pickled(part, own_enums=False))
            if type(part) is _CACHED and not _can_be_imported(part):
                return _cached, (part.__wrapped__, part.cache_parameters())
            return super().reducer_override(part)

    for module in list(_files):
        if sys.modules.get(module.__name__) is module:
            cloudpickle.register_pickle_by_value(module)
    stream = io.BytesIO()
    Pickler(stream).dump(value)
    return stream.getvalue()


def _file_of_enum(part: Any) -> str | None:
    """The user's file that defines `part`, if that is an enum outside of any function."""
    if not isinstance(part, EnumType):
        return None
    for module in list(_files):
        with suppress(AttributeError):
            if module.__name__ == part.__module__ and attrgetter(part.__qualname__)(module) is part:
                return module.__file__
    return None


def _enum_of(file: str, name: str, copy: bytes) -> Any:
    """The enum that this process knows from a user's file, or else a copy."""
    loaded = (each.with_enums(Path(file)) for each in reversed(_siblings.values()))
    try:
        module = next(filter(None, loaded), None)
        return attrgetter(name)(module) if module else load_object(f"{file}:{name}")
    except (AttributeError, InputError):
        return pickle.loads(copy)


def _can_be_imported(function: Any) -> bool:
    module = sys.modules.get(function.__module__)
    is_own = function.__module__ == "__main__" or module in _files
    return not is_own and getattr(module, function.__qualname__, None) is function


def _cached(function: Any, options: dict[str, Any]) -> Any:
    return lru_cache(**options)(function)


def load_object(reference: str, source: bytes | None = None, is_model: bool = False) -> Any:
    """Run the file or import the module, and return the named object.

    `source` stands in for the file, on a machine that does not have it.
    What the code prints while it loads goes to stderr. A model's file has siblings of its own,
    and a solver or a policy shares those of the last model from its directory.
    """
    place, name = _split(reference)
    source = source_of(reference) if source is None else source
    path = Path(located(place, reference)).resolve()
    siblings = _siblings.get(path if is_model else path.parent)
    if not siblings or siblings.have_changed():
        siblings = Siblings(str(path.parent))
    _siblings[path] = _siblings[path.parent] = siblings
    try:
        # Entering the siblings hides other modules, so the name is chosen first.
        module_name = place if source is None else _module_name(path)
        with redirect_stdout(sys.stderr), siblings.entered():
            if source is None:
                module = importlib.import_module(place)
            elif known := siblings.with_enums(path):
                module = known
            else:
                module = _run(compile(source, place, "exec"), module_name, path, siblings)
                siblings.adopt(module, path, source)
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


def _module_name(path: Path) -> str:
    """A file's own name or, so that a queue.py does not displace Python's, a private one."""
    if has_free_name(path):
        return path.stem
    return f"_user_{hashlib.sha256(bytes(path)).hexdigest()[:12]}"


def _run(code: CodeType, name: str, path: Path, siblings: Siblings) -> ModuleType:
    module = module_from_spec(ModuleSpec(name, None, origin=str(path)))
    vars(module).update(__file__=str(path), __builtins__=siblings.builtins)
    _files.add(module)
    sys.modules[name] = module
    try:
        exec(code, vars(module))
    except BaseException:
        sys.modules.pop(name, None)  # As after an import that fails, no half of it is left.
        raise
    return module


def _split(reference: str) -> tuple[str, str]:
    match = _REFERENCE.fullmatch(reference)
    if not match:
        raise InputError(f"{reference}: name the object too, as in {reference.rstrip(':')}:NAME")
    return match[1], match[2]
