"""Solving a chain's equations in floats, in memory that stays linear in the model.

A factorisation is exact and quick where it fills in little, as on a narrow grid. The envelope of
the matrix in reverse Cuthill-McKee order tells that beforehand. Otherwise a Krylov method is used:
plain on a graph that mixes well, and with an incomplete factorisation on one that does not.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any

import numpy as np
from scipy import sparse  # It loads its subpackages when they are first used.

from mdpbuild.errors import LimitError
from mdpbuild.limits import count, fits_memory
from mdpbuild.matrices.arrays import Array
from mdpbuild.matrices.factors import make_matrix
from mdpbuild.solvers.long_run.krylov import IncompleteFactors, krylov_solution
from mdpbuild.solvers.long_run.ordering import BYTES_PER_ENTRY, Ordering, in_order
from mdpbuild.solvers.long_run.process import sums_of
from mdpbuild.solvers.long_run.shortcuts import Shortcuts

_Solve = Callable[[Array, bool, float], Array | None]
"""It takes the right side, whether to transpose, and a tolerance. It gives None if it fails."""

_LONGEST_RUN = 1e14  # A factorisation loses a digit for each digit of the moves until the end.
# Shortcuts are worth finding if this share of the states, and so many more, have one successor.
_SINGLE_SHARE = 0.3
_FEW_STATES = 100
_NARROW = 6  # A matrix with no entry further from its diagonal needs no reordering.
_WORKSPACE_BYTES = 2**25 + 2**22  # OpenBLAS takes 32 MB.
_QUICK_WORK = 2e9  # The sum of the squares of the envelope's widths.
_MOST_ITERATIONS = {"plain": 200, "incomplete": 100, "thorough": 2000}
_PLANAR_ITERATIONS = 25  # On a planar graph, more would cost as much as the full factors.
_DROP_AND_FILL = {"incomplete": (0.05, 3), "thorough": (1e-4, 10)}
"""The share below which an entry is dropped, and how many times the matrix the factors may be."""


class Singular(ArithmeticError):
    """The equations cannot be solved within the digits at hand."""


@dataclass
class Methods:
    """What one policy's equations teach about the next one's."""

    left: list[str] = field(default_factory=list)
    """The methods that are still worth trying, in order."""
    is_planar: bool = False
    """Whether the graph is like a plane, whose factors cost no more than a slow Krylov method."""
    is_slow: bool = False
    """Whether such a graph has needed its factors."""


class FloatSystem:
    """The equations `leak * x + sum of p * (x - x') = b`, over the entries p of each row.

    The chain drifts along `values`, if they are given. `methods` are handed on from one policy's
    system to the next.
    """

    def __init__(self, chain: Any, leak: Array, values: Array | None, methods: Methods) -> None:
        widths = np.diff(chain.indptr)
        distances = chain.indices - np.repeat(np.arange(len(leak), dtype=np.int32), widths)
        data = np.where(distances != 0, chain.data, 0)
        is_narrow = np.abs(distances).max(initial=0) <= _NARROW
        # Each row is divided by the sum of what leaves its state, in which nothing cancels.
        self._leaving = leak + sums_of(chain, data)
        if not self._leaving.all():
            raise Singular
        data /= np.repeat(self._leaving, widths)
        moves = make_matrix(data, chain.indices.copy(), chain.indptr.copy(), len(leak))
        moves.eliminate_zeros()
        moves.sum_duplicates()

        self._inner: FloatSystem | _JumpSystem
        self._shortcuts: Shortcuts | None = None
        singles = np.count_nonzero(np.diff(moves.indptr) == 1)
        if is_narrow or singles < _SINGLE_SHARE * len(leak) + _FEW_STATES:
            self._inner = _JumpSystem(moves, leak.min(), values, methods, is_narrow)
        else:
            self._shortcuts = Shortcuts(moves)
            core_leak = self._shortcuts.for_core(leak / self._leaving)
            core_values = None if values is None else values[self._shortcuts.core]
            self._inner = FloatSystem(self._shortcuts.core_moves, core_leak, core_values, methods)

    @property
    def is_direct(self) -> bool:
        return self._inner.is_direct

    @property
    def longest_run(self) -> float:
        """About the most moves that are expected before the end, or 0 if those were not counted."""
        return self._inner.longest_run

    def solve(self, right: Array, transposed: bool = False, tolerance: float = 1e-10) -> Array:
        """`tolerance` is the share of the residual that a Krylov method may leave."""
        # The rows were divided. In the transpose they are columns, which scale the solution.
        right = right.astype(float) if transposed else right / self._leaving
        solve_inner = partial(self._inner.solve, transposed=transposed, tolerance=tolerance)
        if self._shortcuts:
            solution = self._shortcuts.solve(right, solve_inner, transposed)
        else:
            solution = solve_inner(right)
        return solution / self._leaving if transposed else solution


class _JumpSystem:
    """The equations `x = b + moves @ x` of a jump chain, by the first method that solves them.

    No state has a smaller chance to end than `leak`.
    """

    def __init__(
        self, moves: Any, leak: float, values: Array | None, methods: Methods, is_narrow: bool
    ) -> None:
        self._matrix = (sparse.eye_array(moves.shape[0], format="csr") - moves).tocsr()
        self._ordering = Ordering(self._matrix, is_narrow)
        self.longest_run = 0.0
        self._may_cancel = leak * _LONGEST_RUN < 1
        self._values = values
        self._methods = methods
        self._solvers: dict[str, _Solve] = {}
        # The last policy's factors were small, but this one's may not be.
        was_direct = len(methods.left) > 1 and methods.left[0] == "direct"
        if not methods.left or was_direct:
            methods.left = self._worth_trying()

    @property
    def is_direct(self) -> bool:
        return self._methods.left[0] == "direct"

    @property
    def _factors_fit(self) -> bool:
        return fits_memory(self._ordering.fill_bytes)

    def solve(self, right: Array, transposed: bool, tolerance: float) -> Array:
        size = np.abs(right).max()  # It is divided out, so that no inner product overflows.
        if not size:
            return right
        if not np.isfinite(size):
            raise Singular
        while True:
            solution = self._solver(self._methods.left[0])(right / size, transposed, tolerance)
            if solution is not None and np.isfinite(solution).all():
                return size * solution
            if self.is_direct and self._factors_fit:  # No other method in floats would do better.
                raise Singular
            if len(self._methods.left) == 1:
                raise LimitError(
                    f"a policy's {count(len(right))} equations do not converge, and factorising "
                    "them is past the memory limit. Raise the limit with --max-memory."
                )
            del self._methods.left[0]
            self._methods.is_slow = self._methods.is_planar

    def _worth_trying(self) -> list[str]:
        if self._ordering.is_easy:
            return ["direct", "thorough"]
        widths = self._ordering.envelope.widths
        work = (widths**2).sum()
        if work <= _QUICK_WORK and self._factors_fit:
            return ["direct", "thorough"]
        # A square grid of n states has an envelope as wide as the square root of n.
        is_planar = widths.max() ** 2 <= 4 * len(widths) and self._factors_fit
        self._methods.is_planar = is_planar
        if is_planar and self._methods.is_slow:
            return ["direct", "thorough"]
        if widths.mean() <= len(widths) / 20:  # Moves are local, so the chain mixes slowly.
            return ["incomplete", "direct", "thorough"]
        if work <= 50 * _QUICK_WORK:
            return ["plain", "direct", "thorough"]
        return ["plain", "incomplete", "thorough", "direct"]  # Its factors would be nearly dense.

    def _solver(self, method: str) -> _Solve:
        if method not in self._solvers:
            self._solvers[method] = _fail
            _reserve_workspace()
            try:
                if method == "direct":
                    self._solvers[method] = self._direct()
                else:
                    self._solvers[method] = self._krylov(method)
            except RuntimeError as error:
                # SuperLU has this one error for a pivot of 0 and for a lack of memory.
                if "singular" not in str(error):
                    raise MemoryError from error
        return self._solvers[method]

    def _direct(self) -> _Solve:
        """LU factors. No pivoting is needed, since the matrix is diagonally dominant."""
        if not self._factors_fit:
            return _fail
        ordering, order = self._ordering.for_superlu()
        matrix = self._matrix if order is None else in_order(self._matrix, order)
        block = 1 if self._ordering.is_easy else 4
        # SuperLU takes columns, so it is given the transpose, which needs no copy.
        factors = sparse.linalg.splu(
            matrix.T,
            permc_spec=ordering,
            diag_pivot_thresh=0,
            relax=block,
            panel_size=block,
            options={"SymmetricMode": ordering != "COLAMD", "Equil": False},
        )

        def solve(right: Array, transposed: bool, tolerance: float = 0) -> Array:
            mode = "N" if transposed else "T"
            if order is None:
                return factors.solve(right, mode)
            ordered = factors.solve(right[order], mode)
            solution = np.empty_like(ordered)
            solution[order] = ordered
            return solution

        if self._may_cancel:
            # The expected moves before the end are the row sums of the inverse, and so give the
            # condition number. If any is not positive, the factors have lost every digit.
            moves = solve(np.ones(matrix.shape[0]), False)
            if not 0 < moves.min() <= moves.max() < _LONGEST_RUN:
                raise Singular
            self.longest_run = moves.max()
        return solve

    def _krylov(self, method: str) -> _Solve:
        factors = None
        if method in _DROP_AND_FILL:
            drop, fill = _DROP_AND_FILL[method]
            if fits_memory(BYTES_PER_ENTRY * fill * self._matrix.nnz):
                order = self._ordering.by_drift(self._values)
                factors = IncompleteFactors(self._matrix, order, drop, fill)
        most = _MOST_ITERATIONS[method]
        if method == "incomplete" and self._methods.is_planar:
            most = _PLANAR_ITERATIONS
        return partial(
            krylov_solution, self._matrix, factors, most=most, is_thorough=method == "thorough"
        )


def _fail(right: Array, transposed: bool, tolerance: float) -> None:
    """The solver of a method that could not be set up."""


@cache
def _reserve_workspace() -> None:
    """Make OpenBLAS, which SuperLU calls, take its workspace while there is room for that.

    It does so at its first use, and where memory is short it tries again for ever.
    """
    from scipy.linalg import blas

    np.empty(_WORKSPACE_BYTES, np.uint8)  # This raises MemoryError instead.
    blas.dtrsv(np.eye(2), np.ones(2))
