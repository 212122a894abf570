"""Solving a chain's equations in floats, in memory that stays linear in the model.

A factorisation is exact and quick where it fills in little, as on a narrow grid. The envelope of
the matrix in reverse Cuthill-McKee order tells that beforehand. Otherwise a Krylov method is used:
plain on a graph that mixes well, and with an incomplete factorisation on one that does not.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse  # It loads its subpackages when they are first used.

from mdpbuild.errors import LimitError
from mdpbuild.limits import count, fits_memory
from mdpbuild.matrices.arrays import Array, inverse
from mdpbuild.matrices.factors import make_matrix
from mdpbuild.solvers.long_run.krylov import bicgstab, norm
from mdpbuild.solvers.long_run.process import sums_of
from mdpbuild.solvers.long_run.shortcuts import Shortcuts

_LONGEST_RUN = 1e14  # A factorisation loses a digit for each digit of the moves until the end.
_WORTH_PASSING, _FEW_STATES = 0.3, 100  # The share of states that must have one successor.
_SMALL = 1000  # Up to here the factors are quick even if they are dense.
_NARROW = 6
_FILL = 50
_WORKSPACE_BYTES = 2**25 + 2**22  # OpenBLAS takes 32 MB.
_QUICK_WORK = 2e9  # The sum of the squares of the envelope's widths.
_BYTES_PER_ENTRY = 2 * 2 * 12  # Two triangles, twice over for SuperLU's own ordering and room.
_MOST_ITERATIONS = {"plain": 200, "incomplete": 100, "thorough": 2000}
_PLANAR_ITERATIONS = 25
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
        self._inner: FloatSystem | _Factors
        passing = np.count_nonzero(np.diff(moves.indptr) == 1)
        if is_narrow or passing < _WORTH_PASSING * len(leak) + _FEW_STATES:
            self._shortcuts = None
            self._inner = _Factors(moves, leak.min(), values, methods, is_narrow)
        else:
            self._shortcuts = cut = Shortcuts(moves)
            leak, values = (
                cut.for_core(leak / self._leaving),
                None if values is None else values[cut.core],
            )
            self._inner = FloatSystem(cut.core_moves, leak, values, methods)

    @property
    def is_direct(self) -> bool:
        return self._inner.is_direct

    @property
    def longest_run(self) -> float:
        """About the most moves that are expected before the end, or 0 if those were not counted."""
        return self._inner.longest_run

    def solve(self, right: Array, transposed: bool = False, tolerance: float = 1e-10) -> Array:
        """`tolerance` is the share of the residual that a Krylov method may leave."""
        right = right.astype(float) if transposed else right / self._leaving
        inner = partial(self._inner.solve, transposed=transposed, tolerance=tolerance)
        solution = (
            self._shortcuts.solve(right, inner, transposed) if self._shortcuts else inner(right)
        )
        return solution / self._leaving if transposed else solution


class _Factors:
    """The equations `x = b + moves @ x`. No state has a smaller chance to end than `leak`.

    If they are narrow, every move goes to a state nearby, and the factors are sure to be small.
    """

    def __init__(
        self, moves: Any, leak: float, values: Array | None, methods: Methods, is_narrow: bool
    ) -> None:
        self._is_narrow = is_narrow
        self._matrix = (sparse.eye_array(moves.shape[0], format="csr") - moves).tocsr()
        self.longest_run = 0.0
        self._may_cancel = leak * _LONGEST_RUN < 1
        self._values, self._methods, self._solvers = values, methods, dict[str, Any]()
        if not methods.left or (methods.left[0] == "direct" and len(methods.left) > 1):
            methods.left = self._worth_trying()

    @property
    def is_direct(self) -> bool:
        return self._methods.left[0] == "direct"

    def solve(self, right: Array, transposed: bool, tolerance: float) -> Array:
        if not (size := np.abs(right).max()):
            return right
        if not np.isfinite(size):
            raise Singular
        while True:
            solution = self._solver(self._methods.left[0])(right / size, transposed, tolerance)
            if solution is not None and np.isfinite(solution).all():
                return size * solution
            if self.is_direct and fits_memory(self._fill_bytes):
                raise Singular
            if len(self._methods.left) == 1:
                raise LimitError(
                    f"a policy's {count(len(right))} equations do not converge, and factorising "
                    "them is past the memory limit. Raise the limit with --max-memory."
                )
            del self._methods.left[0]
            self._methods.is_slow = self._methods.is_planar

    def _worth_trying(self) -> list[str]:
        if self._is_easy:
            return ["direct", "thorough"]
        widths = self._envelope[0]
        if (widths**2).sum() <= _QUICK_WORK and fits_memory(self._fill_bytes):
            return ["direct", "thorough"]
        is_planar = widths.max() ** 2 <= 4 * len(widths) and fits_memory(self._fill_bytes)
        self._methods.is_planar = is_planar
        if is_planar and self._methods.is_slow:
            return ["direct", "thorough"]
        if widths.mean() <= len(widths) / 20:
            return ["incomplete", "direct", "thorough"]
        if (widths**2).sum() <= 50 * _QUICK_WORK:
            return ["plain", "direct", "thorough"]
        return ["plain", "incomplete", "thorough", "direct"]  # Its factors would be nearly dense.

    @property
    def _is_easy(self) -> bool:
        return self._is_narrow or self._matrix.shape[0] <= _SMALL or self._downhill is not None

    @property
    def _fill_bytes(self) -> float:
        if self._is_easy:
            return 0
        return _BYTES_PER_ENTRY * (self._envelope[0].sum() + len(self._envelope[0]))

    @cached_property
    def _downhill(self) -> Array | None:
        """An order in which all but a few states lead only to later ones, if there is one."""
        _, number = sparse.csgraph.connected_components(self._matrix, connection="strong")
        sizes = np.bincount(number).astype(float)
        if (sizes**2).sum() > _FILL * self._matrix.nnz:
            return None
        return np.argsort(-number, kind="stable")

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
        widths = np.append(widths + float(len(hubs)), np.zeros(len(hubs)))
        return widths, np.append(rest[order], hubs)

    def _ordering(self) -> tuple[str, Array | None]:
        """SuperLU's ordering, and an order of our own in which it is to take the states."""
        if self._is_narrow:
            return "NATURAL", None
        if self._matrix.shape[0] <= _SMALL:
            return "COLAMD", None
        if self._downhill is not None:
            return "NATURAL", self._downhill
        if self._envelope[0].sum() <= 10 * self._matrix.nnz:
            return "NATURAL", self._envelope[1]
        return "COLAMD" if self._has_hubs else "MMD_AT_PLUS_A", None

    def _solver(self, method: str) -> Callable[[Array, bool, float], Array | None]:
        if method not in self._solvers:
            self._solvers[method] = lambda *_: None
            _reserve_workspace()
            try:
                self._solvers[method] = (
                    self._direct() if method == "direct" else self._krylov(method)
                )
            except RuntimeError as error:
                # SuperLU has this one error for a pivot of 0 and for a lack of memory.
                if "singular" not in str(error):
                    raise MemoryError from error
        return self._solvers[method]

    def _direct(self) -> Callable[[Array, bool, float], Array | None]:
        """No pivoting is needed, since the matrix is diagonally dominant."""
        if not fits_memory(self._fill_bytes):
            return lambda *_: None
        ordering, order = self._ordering()
        matrix = self._matrix if order is None else _in_order(self._matrix, order)
        small = 1 if self._is_easy else 4
        options = {"SymmetricMode": ordering != "COLAMD", "Equil": False}
        # SuperLU takes columns, so it is given the transpose, which needs no copy.
        factors = sparse.linalg.splu(matrix.T, ordering, 0, small, small, options)

        def solve(right: Array, transposed: bool, tolerance: float = 0) -> Array:
            solution = factors.solve(
                right if order is None else right[order], "N" if transposed else "T"
            )
            return solution if order is None else _unordered(solution, order)

        if self._may_cancel:
            moves = solve(np.ones(matrix.shape[0]), False)  # Those that are made before the end.
            if not 0 < moves.min() <= moves.max() < _LONGEST_RUN:
                raise Singular
            self.longest_run = moves.max()
        return solve

    def _by_drift(self) -> Array:
        """The states in the order of their values, or else of their steps to where runs end."""
        if self._values is not None:
            return np.argsort(self._values)
        ending = self._matrix @ np.ones(self._matrix.shape[0])
        if not len(exits := np.flatnonzero(ending > 2 * max(ending.min(), 1e-12))):
            return self._envelope[1]
        graph = abs(self._matrix.T)
        return np.argsort(
            sparse.csgraph.dijkstra(graph, indices=exits, unweighted=True, min_only=True)
        )

    def _krylov(self, method: str) -> Callable[[Array, bool, float], Array | None]:
        incomplete, (drop, fill) = None, _DROP_AND_FILL.get(method, (0, 0))
        if fill and fits_memory(_BYTES_PER_ENTRY * fill * self._matrix.nnz):
            incomplete = _Incomplete(self._matrix, self._by_drift(), drop, fill)
        is_hurried = method == "incomplete" and self._methods.is_planar
        most = _PLANAR_ITERATIONS if is_hurried else _MOST_ITERATIONS[method]
        return partial(_iterated, self._matrix, method, most, incomplete)


@cache
def _reserve_workspace() -> None:
    """Make OpenBLAS, which SuperLU calls, take its workspace while there is room for that.

    It does so at its first use, and where memory is short it tries again for ever.
    """
    from scipy.linalg import blas

    np.empty(_WORKSPACE_BYTES, np.uint8)  # This raises MemoryError instead.
    blas.dtrsv(np.eye(2), np.ones(2))


class _Incomplete:
    """An incomplete factorisation of `matrix`, with its states in `order`."""

    def __init__(self, matrix: Any, order: Array, drop: float, fill: float) -> None:
        self._order, self._rank = order.astype(np.intp), inverse(order).astype(np.intp)
        options = {"diag_pivot_thresh": 0, "relax": 1, "panel_size": 1, "options": {"Equil": False}}
        self._factors = sparse.linalg.spilu(
            _in_order(matrix, order).T, drop, fill, permc_spec="NATURAL", **options
        )

    def solve(self, right: Array, transposed: bool) -> Array:
        solution = self._factors.solve(right.take(self._order), "N" if transposed else "T")
        return solution.take(self._rank)


def _iterated(
    matrix: Any,
    method: str,
    most: int,
    incomplete: _Incomplete | None,
    right: Array,
    transposed: bool,
    tolerance: float,
) -> Array | None:
    system = matrix.T if transposed else matrix
    near = partial(incomplete.solve, transposed=transposed) if incomplete else lambda x: x

    def is_solved(solution: Array) -> bool:
        return norm(right - system @ solution) < min(max(10 * tolerance, 1e-6), 0.1) * norm(right)

    solution = bicgstab(system, right, near, tolerance, most)
    if is_solved(solution):
        return solution
    if method != "thorough":
        return None
    operator = sparse.linalg.LinearOperator(system.shape, near, dtype=float)
    solution, _ = sparse.linalg.lgmres(system, right, rtol=tolerance, M=operator, maxiter=40)
    return solution if is_solved(solution) else None


def _in_order(matrix: Any, order: Array) -> Any:
    rows = matrix[order]
    return make_matrix(rows.data, inverse(order).take(rows.indices), rows.indptr, len(order))


def _unordered(values: Array, order: Array) -> Array:
    result = np.empty_like(values)
    result[order] = values
    return result
