"""How large an MDP is, and the memory that each use of it takes."""

from dataclasses import dataclass

from mdpbuild.limits import count, require_memory

_INTERPRETER = 80_000_000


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

    def memory(self, use: str) -> int:
        """Estimated peak bytes for a solver, by its name, or for `"flat"` matrices."""
        factors = self.states * (120 + 4 * self.width) + self.transitions * (50 + 2 * self.width)
        flat = 14 * self.nonzeros + 100 * self.pairs
        extra = {
            "native": 0,
            "exact": 400 * self.transitions,
            "flat": flat,
            "toolbox": flat + self.actions * (48 * self.states + 1000),
        }
        return _INTERPRETER + factors + extra[use]

    def require(self, use: str) -> None:
        """Refuse a `use` that is past the memory limit."""
        job = "flattening" if use == "flat" else f"the {use} solver on"
        counts = f"up to {count(self.states)} states and {count(self.pairs)} state-action pairs"
        advice = self.advice or "Make the model smaller"
        if use == "toolbox" and self.memory("native") < self.memory(use) / 2:
            advice = f"The native solver needs far less. {advice}"
        require_memory(self.memory(use), f"{job} {counts}", advice)
