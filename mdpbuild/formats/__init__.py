"""Model files. The command line imports this, so numpy and scipy are imported late.

A format is a row of `kinds.FORMATS` and a module of the same name, with one or both of:

- `read(path, rewards)`, which gives a `Listing` of the state-action pairs as the file has them.
  `rewards` names one of several reward models, or is None. The row's flags change these arguments.
  `reading` then checks the probabilities, successors and notes, and makes the MDP.
- `write(mdp, flat, path)`, which gives the paths that it wrote. `writing` has checked the rows.

A writer gets one row for each state-action pair in `flat`. `flat.cost` negates rewards, and
`writing.own_amounts` gives them in the model's own sign, as a `Listing` needs them. It opens its
file with `_support.files.atomic_write`, or several with `writing.written_together`. A large model
must not be spelled out all at once, so a writer of text goes through `writing.pair_blocks`.

A reader opens its file with `_support.files.open_text` or `open_binary`. It parses inside
`listing.blaming`, which turns the errors of a damaged file into an `InputError` that names the
file. Nothing later checks `pair_state`, `pair_action` or `indptr`, so a reader that takes them from
the file must, with `listing.require_below` and `require_offsets`. `npz` is an example.

`notes.full_notes` gives, as JSON, what a format may have no field for, such as the discount. The
reader hands that back as `Listing.notes`. States that are integers or vectors of integers are not
in the notes: write `mdp.states.vectors`, and hand them back as `Listing.vectors`.
"""

from pathlib import Path
from typing import TYPE_CHECKING

from mdpbuild._support.files import PathLike, located, require_writable
from mdpbuild.errors import InputError
from mdpbuild.formats.kinds import format_to_write
from mdpbuild.formats.options import Names, Reading, to_layout, to_names

if TYPE_CHECKING:
    from mdpbuild.mdp import MDP


def export(
    mdp: "MDP", path: PathLike, format: str | None = None, *, padding: str = "inf"
) -> list[Path]:
    """Write an MDP to a file for another tool.

    If the format has several files, none is replaced until all have been written.

    Parameters
    ----------
    mdp
        What `build` or `load` gave.
    path, format
        The file, and one of npz, mat, csv, mtx, drn, prism and umb. The suffix gives the default.
    padding
        For mat: what stands for an action that a state lacks. See `MDP.to_toolbox`.

    Returns
    -------
    list of Path
        The files that were written. mtx and prism have several.

    Raises
    ------
    InputError
        If the format cannot hold the model, or the file cannot be written.

    Examples
    --------
    >>> import tempfile, mdpbuild
    >>> mdp = mdpbuild.from_toolbox([[[0.5, 0.5], [0, 1]]], [1, 2])
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     [path.name for path in mdpbuild.export(mdp, f"{folder}/two.tra")]
    ['two.tra', 'two.trew', 'two.sta', 'two.lab']
    """
    from mdpbuild.formats.writing import write_model

    kind = format_to_write(path, format)
    if padding != "inf" and kind.name != "mat":
        raise InputError(f"{path}: only mat has padding. The other formats list what exists.")
    require_writable(path)
    options = {} if padding == "inf" else {"padding": padding}
    return write_model(kind, mdp, Path(located(path)), **options)


def load(
    path: PathLike,
    format: str | None = None,
    *,
    rewards: str | None = None,
    maximize: bool | None = None,
    number_actions: bool = False,
    names: Names | None = None,
    layout: str | None = None,
) -> "MDP":
    """Read a model file. Every state that it declares is kept, with its labels.

    Parameters
    ----------
    path, format
        The file, and one of npz, mat, csv, drn, prism, pexp and umb. The suffix gives the default.
        A file of Storm or PRISM may be compressed with gzip or xz.
    rewards
        The name of one of several reward models.
    maximize
        Whether the file's numbers are rewards to maximise or costs to minimise. Their sign is never
        changed.
    number_actions
        Whether to ignore the names of the actions, and number them in each state.
    names
        Which column or array is which, as in `{"state": "x"}` or `{"P": "trans"}`. In a table
        without a header, a name is a column's number, from 1. An empty name says there is none.
    layout
        `"ASS"`, `"SAS"` or `"SSA"`: which axis of `P` holds the action. It is needed only if the
        shapes allow several readings.

    Returns
    -------
    MDP

    Raises
    ------
    InputError
        If the file is damaged, or holds no MDP or Markov chain. The message names the line.

    Examples
    --------
    >>> import tempfile, mdpbuild
    >>> mdp = mdpbuild.from_toolbox([[[0.5, 0.5], [0, 1]]], [1, 2])
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     (path,) = mdpbuild.export(mdp, f"{folder}/two.drn")
    ...     mdpbuild.solve(mdpbuild.load(path), horizon=2).value()
    2.5
    """
    from mdpbuild.formats.reading import read_model

    rewards = None if rewards is None else str(rewards)
    reading = Reading(format, rewards, maximize, number_actions, to_names(names), to_layout(layout))
    return read_model(path, reading)
