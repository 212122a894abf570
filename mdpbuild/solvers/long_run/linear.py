"""Solving `(I - gP) x = b` in floats, in memory that stays linear in the model.

A factorisation is exact and quick where it fills in little, as on a narrow grid. The envelope of
the matrix in reverse Cuthill-McKee order tells that beforehand. Otherwise a Krylov method is used:
plain on a graph that mixes well, and with an incomplete factorisation on one that does not.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse  # It loads its subpackages when they are first used.

from mdpbuild.errors import LimitError
from mdpbuild.limits import count, fits_memory
from mdpbuild.matrices.arrays import Array, inverse
from mdpbuild.solvers.long_run.krylov import bicgstab, norm

_QUICK_WORK = 2e9  # The sum of the squares of the envelope's widths.
_BYTES_PER_ENTRY = 2 * 2 * 12  # Two triangles, twice over for SuperLU's own ordering and room.
_MOST_ITERATIONS = {"plain": 200, "incomplete": 60, "thorough": 2000}
_DROP_AND_FILL = {"incomplete": (0.03, 3), "thorough": (1e-4, 10)}
"""The share below which an entry is dropped, and how many times the matrix the factors may be."""
_LU_OPTIONS = {"diag_pivot_thresh": 0, "relax": 4, "panel_size": 4}


class Singular(ArithmeticError):
    """The system is singular within the precision of floats."""


class FloatSystem:
    """`x - discount * P x = b`, except that each of the `anchors` has `x = b`.

    `leak` is `1 - discount`, rounded once. `order()` ranks the states as the chain drifts.
    `methods` are those still worth trying, and are handed on from one policy's system to the next.
    """

    def __init__(
        self,
        chain: Any,
        leak: float,
        anchors: Array,
        order: Callable[[], Array] | None,
        methods: list[str],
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
        if widths.mean() <= len(widths) / 20:
            return ["incomplete", "direct", "thorough"]
        if (widths**2).sum() <= 50 * _QUICK_WORK:
            return ["plain", "direct", "thorough"]
        return ["plain", "incomplete", "thorough", "direct"]  # Its factors would be nearly dense.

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
        order = sparse.csgraph.reverse_cuthill_mckee(pattern, symmetric_mode=True)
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
        factors = sparse.linalg.splu(matrix, ordering, options=options, **_LU_OPTIONS)

        def solve(right: Array, transposed: bool, tolerance: float) -> Array:
            return _unordered(factors.solve(right[order], "T" if transposed else "N"), order)

        return solve

    def _krylov(self, method: str) -> Callable[[Array, bool, float], Array | None]:
        if method == "plain":
            return partial(self._iterated, method, None)
        drop, fill = _DROP_AND_FILL[method]
        if not fits_memory(_BYTES_PER_ENTRY * fill * self._matrix.nnz):
            return partial(self._iterated, method, None)
        order = self._envelope[1] if self._order is None else self._order()
        return partial(self._iterated, method, _Incomplete(self._matrix, order, drop, fill))

    def _iterated(
        self,
        method: str,
        incomplete: "_Incomplete | None",
        right: Array,
        transposed: bool,
        tolerance: float,
    ) -> Array | None:
        system = self._matrix.T if transposed else self._matrix
        near = partial(incomplete.solve, transposed=transposed) if incomplete else lambda x: x

        def is_solved(solution: Array) -> bool:
            return norm(right - system @ solution) < max(10 * tolerance, 1e-6) * norm(right)

        with np.errstate(all="ignore"):
            solution = bicgstab(system, right, near, tolerance, _MOST_ITERATIONS[method])
            if is_solved(solution):
                return solution
            if method != "thorough":
                return None
            operator = sparse.linalg.LinearOperator(system.shape, near, dtype=float)
            solution, _ = sparse.linalg.lgmres(
                system, right, rtol=tolerance, M=operator, maxiter=40
            )
            return solution if is_solved(solution) else None


class _Incomplete:
    """An incomplete factorisation of `matrix`, with its states in `order`."""

    def __init__(self, matrix: Any, order: Array, drop: float, fill: float) -> None:
        rank, rows = inverse(order), matrix[order]
        self._order, self._rank = order, rank.astype(np.intp)
        ordered = sparse.csr_array((rows.data, rank.take(rows.indices), rows.indptr), rows.shape)
        options = {**_LU_OPTIONS, "relax": 1, "panel_size": 1, "options": {"Equil": False}}
        self._factors = sparse.linalg.spilu(
            ordered.tocsc(), drop, fill, permc_spec="NATURAL", **options
        )

    def solve(self, right: Array, transposed: bool) -> Array:
        solution = self._factors.solve(right.take(self._order), "T" if transposed else "N")
        return solution.take(self._rank)


def _unordered(values: Array, order: Array) -> Array:
    result = np.empty_like(values)
    result[order] = values
    return result
