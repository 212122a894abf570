"""The names of the files in a UMB archive."""

CHOICES = "state-to-choices.bin"
BRANCHES = "choice-to-branches.bin"
TARGETS = "branch-to-target.bin"
PROBABILITIES = "branch-to-probability.bin"
INITIAL = "state-is-initial.bin"
VALUATIONS = "valuations/states/valuations.bin"
ACTIONS = "actions/choices/values.bin"
NAME_OFFSETS = "actions/choices/string-mapping.bin"
NAMES = "actions/choices/strings.bin"


def label_file(key: str) -> str:
    return f"annotations/aps/{key}/states/values.bin"


def reward_file(key: str, entity: str) -> str:
    return f"annotations/rewards/{key}/{entity}/values.bin"


def bitset_bytes(bits: int) -> int:
    """A file with one bit for each state is padded to whole words of 64 bits."""
    return (bits + 63) // 64 * 8
