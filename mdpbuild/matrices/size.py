"""How large an MDP is, and the memory that each use of it takes."""

from dataclasses import dataclass

from mdpbuild.limits import count, require_memory

_INTERPRETER = 80_000_000  # Bytes for Python and its libraries.


@dataclass(frozen=True)
class Size:
    """Counts for an MDP, or upper bounds on them."""

    states: int
    actions: int
    pairs: int
    nonzeros: int
    """Entries of the flat matrix of state-action pairs by states."""
    transitions: int
    """Entries of all the sparse factors together."""
    width: int = 1
    loose: bool = False
    """Whether the true counts may be far smaller, so that exploring is worth a try."""
    advice: str = ""
    """What to try if this is too large."""

    @property
    def flat_memory(self) -> int:
        """The bytes of the flat matrix of pairs by states."""
        return 14 * self.nonzeros + 100 * self.pairs

    @property
    def is_lopsided(self) -> bool:
        """Whether a few states have so many actions that padding the others would be wasteful."""
        return self.actions * self.states > 10 * self.pairs + 10**6

    @property
    def padded_pairs(self) -> int:
        return 2 * self.pairs if self.is_lopsided else self.actions * self.states

    def memory(self, use: str) -> int:
        """Estimated peak bytes for a solver, by its name, or for `"flat"` matrices."""
        factors = self.states * (120 + 4 * self.width) + self.transitions * (50 + 2 * self.width)
        extra = {
            "flat": self.flat_memory,
            "toolbox": self.flat_memory + 48 * self.padded_pairs + 1000 * self.actions,
            "native": 0,
            "exact": 400 * self.transitions,
        }
        return _INTERPRETER + factors + extra[use]

    def require(self, use: str) -> None:
        """Refuse a `use` that is past the memory limit."""
        job = "flattening" if use == "flat" else f"the {use} solver on"
        counts = f"up to {count(self.states)} states and {count(self.pairs)} state-action pairs"
        advice = self.advice or "Make the model smaller"
        if use != "flat" and self.memory("native") < self.memory(use) / 2:
            advice = f"The native solver needs far less. {advice}"
        require_memory(self.memory(use), f"{job} {counts}", advice)
