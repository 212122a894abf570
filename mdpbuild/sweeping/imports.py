"""The user's own modules that a file imports, since editing one changes the rows of a sweep.

They are found from the text, so an import inside a function counts before it has run.
"""

import ast
import hashlib
import sys
from collections.abc import Iterator
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path

from mdpbuild._support.siblings import is_library


def imported_digests(file: str | None) -> list[str]:
    """A digest of each module that `file` imports, directly or not. Libraries are left out."""
    if not file or not file.lower().endswith(".py"):
        return []
    first = Path(file).resolve()
    search = [str(first.parent), *sys.path]
    sources: dict[Path, bytes] = {}
    waiting = [first]
    while waiting:
        path = waiting.pop()
        if path in sources or not path.is_file():
            continue
        sources[path] = path.read_bytes()
        for level, name in _imports(sources[path]):
            places = [str(path.parents[level - 1])] if 0 < level <= len(path.parents) else search
            waiting += _files_of(name, places, is_relative=level > 0)
    sources.pop(first, None)
    return sorted(hashlib.sha256(source).hexdigest() for source in sources.values())


def _imports(source: bytes) -> Iterator[tuple[int, str]]:
    """The leading dots and the dotted name of all that may be a module."""
    try:
        tree = ast.parse(source)
    except (SyntaxError, ValueError):  # It is a compiled module, or one that cannot have run.
        return
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from ((0, each.name) for each in node.names)
        elif isinstance(node, ast.ImportFrom):
            package = f"{node.module}." if node.module else ""
            yield from ((node.level, package + each.name) for each in node.names)


def _files_of(name: str, places: list[str], is_relative: bool) -> Iterator[Path]:
    """The files of `a`, `a.b` and `a.b.c`, as far as they are modules."""
    parts = name.split(".")
    for part in parts:
        found: ModuleSpec | None = PathFinder.find_spec(part, places)
        if found is None:
            return
        places = list(found.submodule_search_locations or ())
        if not is_relative and is_library(parts[0], found.origin or places[0]):
            return
        if found.origin:
            yield Path(found.origin).resolve()
