"""What all writers share: checking the matrices, and writing text a block at a time."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from itertools import pairwise
from pathlib import Path
from typing import IO, Any

import numpy as np

from mdpbuild._support.files import atomic_write
from mdpbuild._support.progress import track
from mdpbuild.errors import InputError, warn
from mdpbuild.formats.kinds import Format
from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.factors import ROW_TOLERANCE, row_sums
from mdpbuild.mdp import MDP, Flat
from mdpbuild.mdp.pairwise import pair_name

_BLOCK_ENTRIES = 2**17


def write_model(kind: Format, mdp: MDP, path: Path, **options: Any) -> list[Path]:
    if not isinstance(mdp, MDP):
        raise InputError(f"export needs an MDP, not {type(mdp).__name__}. Call build first.")
    with np.errstate(over="ignore", invalid="ignore"):
        flat = mdp.flatten()
    _check(mdp, flat, path)
    written = kind.module.write(mdp, flat, path, **options)
    ignored = [f"the discount of {float(mdp.discount)!r}"] if mdp.discount != 1 else []
    if mdp.terminal_values is not None and mdp.terminal_values.any():
        ignored.append("the terminal values")
    if ignored and kind.model_checker:
        warn(
            f"{path}: Storm and PRISM will not apply {' or '.join(ignored)}, so their values "
            "will differ. mdpbuild reads the whole model back."
        )
    if mdp.start_probabilities and kind.model_checker:
        warn(
            f"{path}: Storm and PRISM know of no start distribution, and see its states as initial "
            "states without probabilities. mdpbuild reads the whole model back."
        )
    if mdp.stage_rate is not None:
        warn(
            f"{path}: the model is uniformised, so another tool's averages are per time step. "
            f"Multiply them by {float(mdp.stage_rate):g} for a unit of time."
        )
    if mdp.clock:
        warn(
            f"{path}: other tools know of no clock. The model ends where {mdp.clock.name} is "
            f"{mdp.clock.end}, so each state's horizon there is {mdp.clock.end} - {mdp.clock.name}."
        )
    if mdp.reach is not None:
        warn(
            f"{path}: it holds only what {mdp.reach.max():,} time steps can reach, so in another "
            "tool only the start's values up to that horizon are right."
        )
    return written


def _check(mdp: MDP, flat: Flat, path: Path) -> None:
    """The tools that read these files check nothing, so a bad row must not get out."""
    sums = row_sums(flat.matrix.data, flat.matrix.indptr)
    good = (np.abs(sums - 1) <= ROW_TOLERANCE) & np.isfinite(flat.cost)
    if not good.all():
        pair = good.argmin()
        name = pair_name(mdp.states[flat.pair_state[pair]], mdp.actions[flat.pair_action[pair]])
        raise InputError(
            f"{path}: cannot write {name}: its probabilities sum to {sums[pair]:.12g} "
            f"and its cost is {flat.cost[pair]}"
        )


def own_amounts(mdp: MDP, flat: Flat) -> Array:
    """Each pair's cost, or its reward if the model maximises. None of them is -0.0."""
    return 0.0 + mdp.sign * flat.cost


def amount_name(maximize: bool) -> str:
    return "reward" if maximize else "cost"


@contextmanager
def written_together(paths: list[Path], binary: bool = False) -> Iterator[list[IO[Any]]]:
    """`atomic_write` for a set of files, none of which is moved into place until all are whole."""
    if len(set(paths)) < len(paths):
        raise InputError(f"{paths[0]}: a file that goes beside it needs that name. Choose another.")
    if paths[0].exists() and not paths[0].is_file():
        raise InputError(f"{paths[0]}: this format has several files, so it cannot go to a pipe")
    with ExitStack() as stack:
        streams = [stack.enter_context(atomic_write(path, binary)) for path in paths]
        yield streams
        for stream in streams:
            stream.flush()


def pair_blocks(flat: Flat) -> Iterator[tuple[slice, Any]]:
    """Consecutive pairs and their rows of the matrix, few enough to be spelled out at once."""
    matrix = flat.matrix
    firsts = np.unique(np.searchsorted(matrix.indptr, np.arange(0, matrix.nnz, _BLOCK_ENTRIES)))
    with track("Writing", matrix.shape[0]) as advance:
        for start, stop in pairwise(dict.fromkeys([*firsts.tolist(), matrix.shape[0]])):
            yield slice(start, stop), matrix[start:stop]
            advance(stop - start)


def spelled(numbers: Array, template: str = "{}") -> Array:
    """Each number in `template`, in an object array. Floats get the digits that restore them."""
    distinct, which = np.unique(numbers, return_inverse=True)
    return np.array([template.format(number) for number in distinct.tolist()], object)[which]


def joined(*columns: Array) -> str:
    """Equally long arrays of strings as one text, row by row."""
    return "".join(np.column_stack(columns).ravel().tolist())
