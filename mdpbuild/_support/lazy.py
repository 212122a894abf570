"""Lazy public names for a package, so that `--help` does not wait for scipy."""

from collections.abc import Callable, Mapping
from importlib import import_module
from typing import Any


def lazy_names(package: str, names: Mapping[str, list[str]]) -> Callable[[str], Any]:
    """A module `__getattr__` that imports each name from its module on first use.

    It also gives `__version__`, from the metadata of the one distribution that holds both packages.
    """
    modules = {name: module for module, exported in names.items() for name in exported}

    def find(name: str) -> Any:
        if name == "__version__":
            return import_module("importlib.metadata").version("mdpbuild")
        if name not in modules:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        value = getattr(import_module(f"{package}.{modules[name]}"), name)
        setattr(import_module(package), name, value)
        return value

    return find
