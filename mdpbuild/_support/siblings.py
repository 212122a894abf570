"""The modules that lie beside a user's file, kept apart from their namesakes beside another.

Python has one module for each name, so old/model.py and new/model.py would share one `params`.

A user's code runs with an `__import__` of its own, because an `import params` inside a function
runs long after its file was loaded. A plain import would then give both models the same module, so
that two different models would be solved as one, and without a word.
"""

import builtins
import pkgutil
import re
import sys
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from enum import EnumType
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType
from typing import Any

_INSTALLED = re.compile(
    r"[/\\](lib|(python|pypy)[\w.-]*)[/\\](site|dist)-packages\b", re.IGNORECASE
)
"""Where installers put packages, as in lib/python3.11/site-packages and Lib\\site-packages."""

_entered: list["Siblings"] = []
_shown: dict[str, ModuleType] = {}
"""The siblings that were put in `sys.modules`, as against the program's own modules."""


def is_library(name: str, file: str | None) -> bool:
    """Whether a module is Python's, ours or an installed one. No sibling displaces those."""
    package = name.partition(".")[0]
    is_ours = package in ("mdpbuild", "mdpvalidate")
    return is_ours or package in sys.stdlib_module_names or bool(_INSTALLED.search(file or ""))


def has_free_name(path: Path) -> bool:
    """Whether a plain import of a file's name would give that file, and has not yet done so.

    Other processes then find it too, as `multiprocessing` and joblib need.
    """
    name = path.stem
    if "." in name or name == "__main__" or is_library(name, None):
        return False
    if name in sys.modules:
        is_ours = sys.modules[name] is _shown.get(name)
        return is_ours and getattr(sys.modules[name], "__file__", None) == str(path)
    found = find_spec(name)
    if not (found and found.origin):  # A directory without __init__.py gives way to any module.
        found = PathFinder.find_spec(name, [str(path.parent)])
    return found is not None and _place(found) == path


def prefer(directory: str) -> None:
    """Let plain imports find the modules in `directory` before their namesakes in other projects.

    This is for a process that runs one user's file, and whose own children inherit `sys.path`.
    """
    names = [each.name for each in pkgutil.iter_modules([directory])]
    for position, entry in enumerate(sys.path):
        found = filter(None, (PathFinder.find_spec(name, [entry]) for name in names))
        if any(spec.origin and not is_library(spec.name, spec.origin) for spec in found):
            sys.path.insert(position, directory)
            return


class Siblings:
    """The modules that a file imports from its directory, or from those that it adds to `sys.path`.

    Code that runs with `builtins` gets these modules whenever it imports. Any other code, such as
    `pickle`, sees those that a plain import would find.
    """

    def __init__(self, directory: str) -> None:
        self.builtins = {**vars(builtins), "__import__": self._import}
        self.sources: dict[str, bytes] = {}
        # A child process inherits what the file has added, which it may then not add again.
        below = [each for each in sys.path if Path(directory) in Path(each).parents]
        self._path = [directory, *(each for each in below if not is_library("", each))]
        self._outer_path: list[str] = []
        self._modules: dict[str, Any] = {}
        self._places: dict[str, Path] = {}
        self._imported: dict[tuple[Any, ...], ModuleType] = {}

    def have_changed(self) -> bool:
        with suppress(OSError):
            return any(Path(file).read_bytes() != then for file, then in self.sources.items())
        return True

    def with_enums(self, path: Path) -> ModuleType | None:
        """The module of a file, if it has been run here and defines enums.

        It must not be run again, since the members of a copy would differ from the first ones.
        """
        own = (m for name, m in self._modules.items() if self._places[name] == path)
        return next(filter(_defines_enums, own), None)

    def adopt(self, module: ModuleType, path: Path, source: bytes) -> None:
        """Let an import of a file that was run give this very module.

        One that has a private name is adopted only for its enums, whose members must be unique.
        """
        if module.__name__ == path.stem or (
            _defines_enums(module) and not is_library(path.stem, None)
        ):
            sys.modules[path.stem] = module
            self._places[path.stem] = path
            self.sources[str(path)] = source
            self._imported.clear()

    @contextmanager
    def entered(self) -> Iterator[None]:
        """Let every import find these siblings, and no others."""
        if self in _entered:
            yield
            return
        hidden = {name: sys.modules.pop(name) for name in self._namesakes()}
        sys.modules.update(self._modules)
        self._outer_path = list(sys.path)
        _entered.append(self)
        sys.meta_path.insert(0, self)
        try:
            yield
        finally:
            sys.meta_path.remove(self)
            _entered.remove(self)
            self._path = self._search_path()
            sys.path[:] = dict.fromkeys([*self._outer_path, *self._path])
            self._modules = {n: sys.modules.pop(n) for n in self._places if n in sys.modules}
            sys.modules.update(hidden)
            for name, module in self._modules.items():
                package = name.partition(".")[0]
                usual = PathFinder.find_spec(package)
                if usual and _place(usual) == self._places[package]:
                    sys.modules[name] = _shown[name] = module

    def _namesakes(self) -> list[str]:
        """The loaded modules that are other siblings, or that would stand in for one of these."""
        packages = {name for name, module in _shown.items() if sys.modules.get(name) is module}
        packages.update(name for outer in _entered for name in outer._places)
        for name in {each.name for each in pkgutil.iter_modules(self._path)} & {*sys.modules}:
            loaded = getattr(sys.modules[name], "__spec__", None)
            if not loaded or is_library(name, loaded.origin) or name == "__main__":
                continue
            if _place(loaded) != _place(PathFinder.find_spec(name, self._path) or loaded):
                packages.add(name)
        return [name for name in list(sys.modules) if name.partition(".")[0] in packages]

    def _search_path(self) -> list[str]:
        added = Counter(sys.path) - Counter(self._outer_path)
        return [*dict.fromkeys([*added, *self._path])]

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if self is not _entered[-1] or (path and name.partition(".")[0] not in self._places):
            return None
        spec = PathFinder.find_spec(name, path or self._search_path())
        usual = None if path or not spec else PathFinder.find_spec(name)
        if not spec or is_library(name, usual.origin if usual else None):
            return None
        if not spec.origin:  # A directory without __init__.py gives way to any module.
            if usual and usual.origin:
                return None
            places = [*_locations(spec), *_locations(usual)]
            spec.submodule_search_locations = [*dict.fromkeys(places)]
        elif isinstance(spec.loader, SourceFileLoader):
            spec.loader = _Loader(name, spec.origin)
        self._places[name] = _place(spec)
        return spec

    def _import(
        self, name: str, globals: Any = None, locals: Any = None, fromlist: Any = (), level: int = 0
    ) -> ModuleType:
        package = globals["__package__"] if level else None  # Only a relative import depends on it.
        key = (name, tuple(fromlist or ()), level, package)
        if key not in self._imported:  # A function may import each time that it is called.
            with self.entered():
                self._imported[key] = builtins.__import__(name, globals, locals, fromlist, level)
        return self._imported[key]


def _defines_enums(module: ModuleType) -> bool:
    kinds = (each for each in vars(module).values() if isinstance(each, EnumType))
    return any(each.__module__ == module.__name__ for each in kinds)


def _locations(spec: ModuleSpec | None) -> list[str]:
    return list(spec.submodule_search_locations or ()) if spec else []


def _place(spec: ModuleSpec) -> Path:
    """The directory of a package, or the file of any other module."""
    directories = _locations(spec)
    return Path(directories[0] if directories else spec.origin or "").resolve()


class _Loader(SourceFileLoader):
    """Runs a sibling from its source, as cached code can miss an edit within the same second."""

    def exec_module(self, module: ModuleType) -> None:
        source = self.get_data(self.path)
        if _entered:  # None are entered if the program reloads the module.
            siblings = _entered[-1]
            siblings.sources[self.path] = source
            vars(module)["__builtins__"] = siblings.builtins
        exec(self.source_to_code(source, self.path), vars(module))
