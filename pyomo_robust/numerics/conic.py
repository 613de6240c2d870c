"""The package's one call of Clarabel.

    minimise ½ xᵀPx + qᵀx   with   s = b − Ax in a product of cones

The multipliers z lie in the dual cones, and Px + q + Aᵀz = 0.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import clarabel
import numpy as np
from scipy import sparse

from pyomo_robust.numerics.endings import USABLE, Status
from pyomo_robust.numerics.triplets import Triplets
from pyomo_robust.status import time_left

TOLERANCE = 1e-10
TOLERANCES = ("tol_gap_abs", "tol_gap_rel", "tol_feas")
# At Clarabel's default, bounded programs with costs near 1e8 are called unbounded.
_RAY_TOLERANCE = 1e-15
_STATUSES: dict[str, Status] = {
    "Solved": "optimal",
    "AlmostSolved": "inaccurate",
    "PrimalInfeasible": "infeasible",
    "AlmostPrimalInfeasible": "infeasible",
    "DualInfeasible": "unbounded",
    "AlmostDualInfeasible": "unbounded",
    "MaxTime": "time_limit",
    "MaxIterations": "failed",
    "NumericalError": "failed",
    "InsufficientProgress": "failed",
}


class Cones(NamedTuple):
    """The sizes of the cones, in the order of the rows. A second-order cone is s₀ ≥ ‖s₁, …‖₂."""

    zero: int = 0
    nonnegative: int = 0
    second_order: Sequence[int] | np.ndarray = ()


Matrix: TypeAlias = Triplets | np.ndarray | sparse.sparray | sparse.spmatrix


class ConicSolution(NamedTuple):
    """How the solve ended. Unless it is `usable`, the arrays are a ray or a last iterate."""

    status: Status
    message: str
    x: np.ndarray
    s: np.ndarray
    z: np.ndarray

    @property
    def usable(self) -> bool:
        """Whether there is a solution, if only one of reduced accuracy."""
        return self.status in USABLE


def solve_conic(
    P: Matrix | None,
    q: np.ndarray,
    A: Matrix,
    b: np.ndarray,
    cones: Cones,
    tolerance: float = TOLERANCE,
    time_limit: float | None = None,
    settings: Mapping[str, object] | None = None,
) -> ConicSolution:
    """Solve the program. P is positive semidefinite, and only its upper triangle is read.

    `settings` are Clarabel's own, and override the other arguments. Data that are not finite end
    as "failed", but a side of +∞ in the nonnegative cone is no limit. The running solve's clock
    applies too.
    """
    height, width = len(b), len(q)
    hessian, matrix = _triplets(P), _triplets(A)
    if not _is_finite(q, hessian.data, matrix.data, np.minimum(b, 0.0)):
        x, s = np.full(width, np.nan), np.full(height, np.nan)
        return ConicSolution("failed", "Clarabel: the data are not finite", x, s, s)
    upper = hessian.rows <= hessian.columns
    # Clarabel cannot factorise an empty system, so a program without variables gets a free one.
    columns = max(width, 1)
    solution = clarabel.DefaultSolver(
        _compressed(hessian.where(upper), columns, columns),
        q.tolist() or [0.0],
        _compressed(matrix, height, columns),
        b.tolist(),
        _cones(cones),
        _settings(tolerance, time_left() if time_limit is None else time_limit, settings or {}),
    ).solve()
    time_left()
    ending = str(solution.status)
    x, s, z = np.array(solution.x[:width]), np.array(solution.s), np.array(solution.z)
    status = _STATUSES.get(ending, "failed")
    if status in USABLE and not _is_finite(x, z):
        status = "failed"
    message = f"Clarabel: {ending} after {solution.iterations} iterations"
    return ConicSolution(status, message, x, s, z)


class _Compressed(NamedTuple):
    """What Clarabel reads of a SciPy CSC matrix. It reads lists much faster than arrays."""

    shape: tuple[int, int]
    indptr: list[int]
    indices: list[int]
    data: list[float]
    has_canonical_format: bool = True


def _is_finite(*arrays: np.ndarray) -> bool:
    entries = np.concatenate(arrays)
    return np.count_nonzero(np.isfinite(entries)) == len(entries)


def _triplets(matrix: Matrix | None) -> Triplets:
    if matrix is None:
        return Triplets.zeros(0, 0)
    if isinstance(matrix, Triplets):
        return matrix
    if isinstance(matrix, np.ndarray) or matrix.format not in ("csr", "csc"):
        return Triplets.of(matrix)
    lines = np.arange(len(matrix.indptr) - 1).repeat(np.diff(matrix.indptr))
    rows, columns = (lines, matrix.indices) if matrix.format == "csr" else (matrix.indices, lines)
    return Triplets(rows, columns, matrix.data, matrix.shape)


def _compressed(matrix: Triplets, height: int, width: int) -> _Compressed:
    if not len(matrix.data):
        return _Compressed((height, width), [0] * (width + 1), [], [])
    keys = matrix.columns * np.int64(height) + matrix.rows
    order = keys.argsort(kind="stable")
    keys, entries = keys[order], matrix.data[order]
    firsts = np.concatenate([[True], keys[1:] != keys[:-1]]).nonzero()[0]
    if len(firsts) < len(keys):
        keys, entries = keys[firsts], np.add.reduceat(entries, firsts)
    used = entries != 0
    keys = keys[used]
    starts = keys.searchsorted(np.arange(width + 1) * np.int64(height))
    rows = keys % height
    return _Compressed((height, width), starts.tolist(), rows.tolist(), entries[used].tolist())


def _cones(cones: Cones) -> list[object]:
    sizes = np.asarray(cones.second_order, dtype=int).tolist()
    of_size = {size: clarabel.SecondOrderConeT(size) for size in set(sizes)}
    linear = [clarabel.ZeroConeT(cones.zero), clarabel.NonnegativeConeT(cones.nonnegative)]
    return [cone for cone, size in zip(linear, cones) if size] + list(map(of_size.get, sizes))


def _settings(tolerance: float, time_limit: float | None, given: Mapping[str, object]) -> object:
    # Clarabel picks its factorisation itself: faer where the factors are dense, else QDLDL.
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.tol_infeas_rel = False, _RAY_TOLERANCE
    settings.time_limit = math.inf if time_limit is None else max(time_limit, 0.0)
    for name in TOLERANCES:
        setattr(settings, name, tolerance)
    if hasattr(settings, "max_threads"):  # older releases have no threads to limit
        settings.max_threads = 1
    for name, setting in given.items():
        if not hasattr(settings, name):
            raise ValueError(f"Clarabel has no setting '{name}'.")
        setattr(settings, name, setting)
    return settings
