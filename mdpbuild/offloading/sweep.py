"""What is particular to a sweep of scenarios: its columns, and the ids of its rows.

An id holds a digest of the whole sweep and the row's place in it. So to extend a grid, the smaller
grid that wrote a file is looked for.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

from mdpbuild.errors import InputError
from mdpbuild.offloading.evaluation import FIGURES
from mdpbuild.offloading.settings import overridden, read_settings
from mdpbuild.policies.instance import Instance
from mdpbuild.problems.grid import cell_text, exact_text
from mdpbuild.sweeping.imports import imported_digests
from mdpbuild.sweeping.rows import Row, Sweep, code_of, digest
from mdpbuild.sweeping.table import is_same

_QUANTITIES = {"value": "expected total cost", "average": "expected cost per slot"}
_GRIDS_TRIED = 50_000


class ScenarioSweep(Sweep):
    """A sweep of a scenario, with the paper's figures as its columns."""

    def prepared(self) -> Self:
        """The scenario's file is read once, so that no worker needs it."""
        keys = dict.fromkeys(axis.key for axis in self.axes)
        if len(overridden({}, keys.items())) < len(keys):
            raise InputError("--vary names one key twice, or both p and p_0")
        family: Any = self.base.family
        given = read_settings(family.given)
        settings = overridden(given, [*self.base.changes, *keys.items()])
        fixed = {key: value for key, value in settings.items() if key not in keys}
        return replace(self, base=self.base.changed(family=type(family)(fixed), changes=()))

    def columns(self, instance: Instance) -> dict[str, str]:
        return {
            name: name
            for name in ("value", "average", *FIGURES, *["feasible"] * bool(self.base.subject_to))
        }

    def quantity(self, column: str) -> str:
        return _QUANTITIES[column]

    @cached_property
    def row_ids(self) -> list[str]:
        fingerprint = self._fingerprint(self._choices, self._modules)
        return [f"s{fingerprint}-{number:05}" for number in range(len(self.rows))]

    def earlier_ids(self, lines: Sequence[Sequence[str]]) -> dict[str, int]:
        lines = sorted(
            (cells for cells in lines if len(cells) > len(self._choices)), key=lambda c: c[-1]
        )
        options = [
            list(_parts(choices, [cells[column] for cells in lines]))
            for column, choices in enumerate(self._choices)
        ]
        smaller = itertools.islice(itertools.product(*options), _GRIDS_TRIED)
        # A table from an earlier release has ids that leave out the modules.
        readings = [self._modules, {}] if any(self._modules.values()) else [{}]
        grids = itertools.chain([self._choices], smaller) if lines else ()
        for grid, modules in ((grid, modules) for grid in grids for modules in readings):
            if lines[0][-1].startswith(f"s{(fingerprint := self._fingerprint(grid, modules))}-"):
                numbers = {row: number for number, row in enumerate(self.rows)}
                return {
                    f"s{fingerprint}-{place:05}": numbers[Row(row[:-1], row[-1])]
                    for place, row in enumerate(itertools.product(*grid))
                }
        return {}

    @property
    def _choices(self) -> list[Sequence[str]]:
        """The values of each axis, and then the policies."""
        return [*(axis.texts for axis in self.axes), tuple(self.policies)]

    @cached_property
    def _modules(self) -> dict[str, list[str]]:
        """The code behind each policy that is not in its `contents`."""
        modules = {name: imported_digests(each.file) for name, each in self.policies.items()}
        for name, each in self.policies.items():
            if each.contents is None and each.file:
                modules[name].append(digest(code_of(each)))
        return modules

    def _fingerprint(self, grid: Sequence[Sequence[str]], modules: dict[str, list[str]]) -> str:
        """Tells sweeps apart by everything that can change a row."""
        settings, *others = self._fixed
        *values, policies = grid
        axes = [(axis.key, each) for axis, each in zip(self.axes, values, strict=True)]
        contents = [self.policies[name].contents for name in policies]
        files = [(name, each and each.hex()) for name, each in zip(policies, contents, strict=True)]
        others += [each for name in policies for each in modules.get(name, ())]
        return digest([settings, axes, files, *others])

    @cached_property
    def _fixed(self) -> list[object]:
        settings = read_settings(self.base.family.given)  # type: ignore[attr-defined]
        discount = 1 if self.base.discount is None else self.base.discount
        plain = {key: _plain(value) for key, value in settings.items()}
        return [plain, _plain(self.state), _plain(discount), *self.base.subject_to]


def _parts(choices: Sequence[str], cells: Sequence[str]) -> Iterator[Sequence[str]]:
    """What an axis may have been, given its `cells` in a file whose sweep may not have finished.

    That is the values that were met, or else evenly spaced ones among `choices` that hold those.
    """
    exact = {cell_text(choice): place for place, choice in enumerate(choices)}
    met = []
    for cell in dict.fromkeys(cells):
        places = (
            [exact[cell]] if cell in exact else [p for t, p in exact.items() if is_same(cell, t)]
        )
        if not places:
            return
        met.append(places[0])
    yield tuple(choices[place] for place in dict.fromkeys(met))
    low, high, size = min(met, default=0), max(met, default=0), len(choices)
    runs = (
        range(first, last + 1, step)
        for step in range(1, size + 1)
        if not any((place - low) % step for place in met)
        for first in range(low, -1, -step)
        for last in range(high, size, step)
    )
    for run in itertools.islice(runs, max(_GRIDS_TRIED // size, 10)):
        if list(run) != met:
            yield choices[run.start : run.stop : run.step]


def _plain(value: object) -> str:
    try:
        return exact_text(value)
    except InputError:
        return str(value)
