"""Solving `(I - gP) x = b` in floats, in memory that stays linear in the model.

A factorisation is exact and quick where it fills in little, as on a narrow grid. The envelope of
the matrix in reverse Cuthill-McKee order tells that beforehand. Otherwise a Krylov method is used:
plain on a graph that mixes well, and with an incomplete factorisation on one that does not.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from mdpbuild.errors import LimitError
from mdpbuild.limits import count, fits_memory
from mdpbuild.matrices.arrays import Array

_QUICK_WORK = 2e9  # The sum of the squares of the envelope's widths.
_BYTES_PER_ENTRY = 2 * 2 * 12  # Two triangles, twice over for SuperLU's own ordering and room.
_MOST_ITERATIONS = {"plain": 200, "incomplete": 60, "thorough": 2000}
_LU_OPTIONS = {"diag_pivot_thresh": 0, "relax": 4, "panel_size": 4}


class Singular(ArithmeticError):
    """The system is singular within the precision of floats."""


class FloatSystem:
    """`x - discount * P x = b`, except that each of the `anchors` has `x = b`.

    `leak` is `1 - discount`, rounded once. `order` ranks the states roughly as the chain drifts.
    `methods` are those still worth trying, and are handed on from one policy's system to the next.
    """

    def __init__(
        self, chain: Any, leak: float, anchors: Array, order: Array | None, methods: list[str]
    ) -> None:
        row = np.repeat(np.arange(chain.shape[0]), np.diff(chain.indptr))
        is_free = np.ones(chain.shape[0], bool)
        is_free[anchors] = False
        data = np.where((chain.indices != row) & is_free[row], (leak - 1) * chain.data, 0)
        # The diagonal is the sum of what leaves, so nothing cancels in it.
        diagonal = np.where(is_free, leak - np.add.reduceat(data, chain.indptr[:-1]), 1)
        others = sparse.csr_array((data, chain.indices, chain.indptr), shape=chain.shape)
        self._matrix = (others + sparse.diags_array(diagonal)).tocsr()
        self._order, self._methods, self._solvers = order, methods, dict[str, Any]()
        if not methods or (methods[0] == "direct" and len(methods) > 1):
            methods[:] = self._worth_trying()

    @property
    def is_direct(self) -> bool:
        return self._methods[0] == "direct"

    def solve(self, right: Array, transposed: bool = False, tolerance: float = 1e-10) -> Array:
        """`tolerance` is the share of the residual that a Krylov method may leave."""
        right = right.astype(float)
        if not (size := np.abs(right).max()):
            return right
        while True:
            solution = self._solver(self._methods[0])(right / size, transposed, tolerance)
            if solution is not None and np.isfinite(solution).all():
                return size * solution
            if self.is_direct and fits_memory(self._fill_bytes):
                raise Singular
            if len(self._methods) == 1:
                raise LimitError(
                    f"a policy's {count(len(right))} equations do not converge, and factorising "
                    "them is past the memory limit. Raise the limit with --max-memory."
                )
            del self._methods[0]

    def _worth_trying(self) -> list[str]:
        widths = self._envelope[0]
        if (widths**2).sum() <= _QUICK_WORK and fits_memory(self._fill_bytes):
            return ["direct", "thorough"]
        mixes_well = widths.mean() > len(widths) / 20
        return ["plain" if mixes_well else "incomplete", "direct", "thorough"]

    @property
    def _fill_bytes(self) -> float:
        return _BYTES_PER_ENTRY * (self._envelope[0].sum() + len(self._envelope[0]))

    @cached_property
    def _envelope(self) -> tuple[Array, Array]:
        """The width of each row's envelope, and the order of the states that gives it.

        A hub, such as the state that every repair leads to, would widen all rows, so it goes last.
        """
        size, matrix = self._matrix.shape[0], self._matrix
        pattern = sparse.csr_array((np.ones(matrix.nnz, bool), matrix.indices, matrix.indptr))
        pattern = (pattern + pattern.T).tocsr()
        degrees = np.diff(pattern.indptr)
        is_hub = degrees > max(10 * degrees.mean(), 2 * np.sqrt(size))
        rest = np.flatnonzero(~is_hub)
        pattern = pattern[rest][:, rest] if is_hub.any() else pattern
        order = csgraph.reverse_cuthill_mckee(pattern, symmetric_mode=True)
        rank = np.empty(len(order), np.intp)
        rank[order] = np.arange(len(order))
        widths = rank - np.minimum.reduceat(rank[pattern.indices], pattern.indptr[:-1])
        hubs = np.flatnonzero(is_hub)
        self._has_hubs = bool(len(hubs))
        # A hub's row is long, but only as much work as the others' widths.
        return np.append(widths + float(len(hubs)), np.zeros(len(hubs))), np.append(
            rest[order], hubs
        )

    def _solver(self, method: str) -> Callable[[Array, bool, float], Array | None]:
        if method not in self._solvers:
            self._solvers[method] = lambda *_: None
            with suppress(RuntimeError):  # SuperLU met a pivot of 0.
                self._solvers[method] = (
                    self._direct() if method == "direct" else self._krylov(method)
                )
        return self._solvers[method]

    def _direct(self) -> Callable[[Array, bool, float], Array | None]:
        """No pivoting is needed, since the matrix is diagonally dominant."""
        if not fits_memory(self._fill_bytes):
            return lambda *_: None
        widths, order = self._envelope
        is_narrow = widths.sum() <= 10 * self._matrix.nnz
        ordering = "NATURAL" if is_narrow else "COLAMD" if self._has_hubs else "MMD_AT_PLUS_A"
        order = order if is_narrow else np.arange(len(order))
        matrix = (self._matrix[order][:, order] if is_narrow else self._matrix).tocsc()
        options = {"SymmetricMode": ordering != "COLAMD"}
        factors = linalg.splu(matrix, ordering, options=options, **_LU_OPTIONS)

        def solve(right: Array, transposed: bool, tolerance: float) -> Array:
            return _unordered(factors.solve(right[order], "T" if transposed else "N"), order)

        return solve

    def _krylov(self, method: str) -> Callable[[Array, bool, float], Array | None]:
        matrix, order, factors = self._matrix, np.arange(self._matrix.shape[0]), None
        if method != "plain":
            order = self._envelope[1] if self._order is None else self._order
            matrix = matrix[order][:, order]
            drop, fill = (0.03, 3) if method == "incomplete" else (1e-4, 10)
            options = {**_LU_OPTIONS, "relax": 1, "panel_size": 1}
            factors = linalg.spilu(matrix.tocsc(), drop, fill, permc_spec="NATURAL", **options)

        def solve(right: Array, transposed: bool, tolerance: float) -> Array | None:
            near = None
            if factors is not None:
                mode = "T" if transposed else "N"
                near = linalg.LinearOperator(
                    matrix.shape, lambda x: factors.solve(x, mode), dtype=float
                )
            system, right = matrix.T if transposed else matrix, right[order]
            options = {"rtol": tolerance, "M": near, "maxiter": _MOST_ITERATIONS[method]}
            with np.errstate(all="ignore"):
                solution, status = linalg.bicgstab(system, right, **options)
                if status < 0 or (status and method == "thorough"):  # It broke down.
                    solution, status = linalg.lgmres(system, right, **{**options, "maxiter": 40})
                left = np.linalg.norm(right - system @ solution) / np.linalg.norm(right)
            return _unordered(solution, order) if left < max(10 * tolerance, 1e-6) else None

        return solve


def _unordered(values: Array, order: Array) -> Array:
    result = np.empty_like(values)
    result[order] = values
    return result
