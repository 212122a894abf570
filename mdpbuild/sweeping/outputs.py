"""The plot and the LaTeX table that a sweep was asked for."""

from dataclasses import dataclass
from pathlib import Path

from mdpbuild._support.files import PathLike, atomic_write, require_distinct, require_writable
from mdpbuild.errors import InputError, LimitError
from mdpbuild.sweeping.latex import latex_table
from mdpbuild.sweeping.rows import Sweep
from mdpbuild.sweeping.table import Finished
from mdpbuild.sweeping.view import require_column, view_of_sweep


@dataclass(frozen=True)
class Outputs:
    """`show` is the column for both. The default is the value, or else the average."""

    show: str | None = None
    plot: PathLike | None = None
    latex: PathLike | None = None


def prepared(sweep: Sweep, outputs: Outputs, table: PathLike | None = None) -> Sweep:
    """The sweep with the column to show. What could not be written is refused before the work."""
    if outputs.show is not None:
        require_column(outputs.show, {**sweep.figures, **sweep.optional_columns})
        sweep = sweep.with_columns([outputs.show])
    if outputs.plot is not None:
        from mdpbuild._support.plotting import require_picture_name  # matplotlib is slow to import.
        from mdpbuild.sweeping.plot import MAX_PANELS, require_few_panels

        require_picture_name(outputs.plot)
        require_writable(outputs.plot)
        if sweep.varies_state and len(sweep.axes[-1].texts) > MAX_PANELS:
            raise LimitError(
                f"--plot: each initial state needs a panel, and the limit is {MAX_PANELS}. "
                "Choose one with --state."
            )
        require_few_panels([len(axis.texts) for axis in sweep.axes])
    if outputs.latex is not None:
        if Path(outputs.latex).suffix.lower() != ".tex":
            raise InputError(f"--latex {outputs.latex}: the name must end in .tex")
        require_writable(outputs.latex)
    inputs = [*sweep.base.family.files, *(each.file for each in sweep.policies.values())]
    require_distinct([table, outputs.plot, outputs.latex], inputs)
    return sweep


def write_outputs(sweep: Sweep, finished: Finished, outputs: Outputs) -> None:
    if outputs.plot is None and outputs.latex is None:
        return
    view = view_of_sweep(sweep, finished, outputs.show)
    if outputs.latex is not None:
        with atomic_write(outputs.latex) as stream:
            stream.write(latex_table(view))
    if outputs.plot is not None:
        from mdpbuild._support.plotting import plain_text, save_figure
        from mdpbuild.sweeping.plot import draw_sweep

        with plain_text():
            save_figure(draw_sweep(view), outputs.plot)
