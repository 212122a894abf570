"""The family of a model file."""

from dataclasses import replace
from typing import Any

from mdpbuild.formats.kinds import NO_REWARDS, files_of
from mdpbuild.formats.options import Reading
from mdpbuild.problems.family import Family


class ModelFile(Family):
    """One MDP, which is read on first use."""

    is_file = True

    def __init__(self, name: str, reading: Reading) -> None:
        super().__init__(name, lambda: None, files_of(name, reading.format, reading.rewards))
        self.reading = reading
        self.has_given_direction = reading.maximize is not None
        self._mdp: Any = None
        self._variants: dict[str, ModelFile] = {}

    def make(self, parameters: Any) -> Any:
        from mdpbuild.formats.reading import read_model

        self._mdp = self._mdp or read_model(self.name, self.reading)
        return self._mdp

    def read_with(self, **changes: Any) -> "ModelFile":
        """The same file, with `changes` to the fields of its `Reading`."""
        reading = replace(self.reading, **changes)
        if reading == self.reading:
            return self
        return self._variants.setdefault(repr(reading), ModelFile(self.name, reading))

    def without_amounts(self) -> Family:
        return self.read_with(rewards=self.reading.rewards or NO_REWARDS, ignores_discount=True)

    def without_discount(self) -> Family:
        return self if self._mdp else self.read_with(ignores_discount=True)
