"""The Hessian of a nonlinear function of wide sums, such as log Σ or (Σ)².

Its n² entries are too many for one symbolic expression each. Cut the tape at each wide sum s_k,
whose value becomes a symbol z_k. With L = f + Σ λ_k s_k, λ = df/ds and Z = ds/dv,

    ∇²f = L_vv + L_vz Z + Zᵀ L_zv + Zᵀ L_zz Z,

where L is as sparse as the terms are, and the rest is one dense block of matrix products.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import casadi
import numpy as np

from pyomo_robust.errors import RobustModelError
from pyomo_robust.evaluation.tape import WIDE, Tape

LARGEST_BLOCK = 5000  # inputs that one function may couple; its Hessian then takes about 1 GB


@dataclass(frozen=True, eq=False)
class WideHessian:
    """`parts` is one column: the entries of L_vv, then L_zz, L_zv and Z on the dense `block`.

    Entry k of the Hessian is the derivative by the active inputs `first[k]` and `second[k]`.
    """

    parts: casadi.SX
    sums: int
    block: int
    first: np.ndarray
    second: np.ndarray

    def entries(self, parts: np.ndarray) -> np.ndarray:
        """The Hessian's entries, for each row of values of `parts`."""
        count, sums = len(parts), self.sums
        ends = np.cumsum([len(self.first) - self.block**2, sums * sums, sums * self.block])
        L_vv, *rest = np.split(parts, ends, axis=1)
        L_zz, L_zv, Z = (part.reshape(count, sums, -1) for part in rest)
        with np.errstate(all="ignore"):
            half = Z.transpose(0, 2, 1) @ (L_zv + L_zz @ Z / 2)
            return np.hstack([L_vv, (half + half.transpose(0, 2, 1)).reshape(count, -1)])


def wide_hessian(
    tape: Tape, inputs: casadi.SX, rules: Mapping[str, Callable[..., Any]]
) -> WideHessian | None:
    """The Hessian in this form, or None if it has no large dense block."""
    count = sum(name == "add" and len(terms) > WIDE for name, terms, _ in tape.operations)
    if not count or sum(tape.active) <= WIDE:
        return None
    v, z = inputs[np.flatnonzero(tape.active).tolist()], casadi.SX.sym("z", count)

    def run(changed: Callable[[Any, Any], Any]) -> tuple[casadi.SX, casadi.SX]:
        """The output and the wide sums, if each sum is replaced by `changed(sum, z_k)`."""
        sums: list[casadi.SX] = []

        def add(*terms: Any) -> Any:
            if len(terms) <= WIDE:
                return rules["add"](*terms)
            sums.append(rules["add"](*terms))
            return changed(sums[-1], z[len(sums) - 1])

        return tape.run(casadi.vertsplit(inputs), {**rules, "add": add}), casadi.vertcat(*sums)

    weights, (f, s) = casadi.SX.sym("weight", count), run(lambda _, symbol: symbol)
    L = f + casadi.dot(weights, s)
    L_z = casadi.gradient(L, z)
    L_zz, L_zv = casadi.jacobian(L_z, z), casadi.jacobian(L_z, v)
    coupled = np.unique(np.array(L_zv.sparsity().get_col(), dtype=int))
    if not L_zz.nnz() and len(coupled) <= WIDE:
        return None
    f, s = run(lambda total, symbol: total + symbol)
    curved = np.union1d(L_zz.row(), L_zv.row()).astype(int).tolist()
    at_zero = casadi.substitute([casadi.gradient(f, z), s], [z], [casadi.SX.zeros(count)])
    Z = casadi.jacobian(at_zero[1][curved], v)
    block = np.union1d(coupled, Z.sparsity().get_col()).astype(int)
    if len(block) <= WIDE:
        return None
    if len(block) > LARGEST_BLOCK:
        raise RobustModelError(
            f"A nonlinear function of a sum couples {len(block):,} variables and parameters, and "
            f"at most {LARGEST_BLOCK:,} fit in memory. Give the sum a variable of its own, which "
            "an equality defines."
        )
    L_vv, columns = casadi.hessian(L, v)[0], block.tolist()
    dense = (L_zz[curved, curved], L_zv[curved, columns], Z[:, columns])
    parts = casadi.vertcat(L_vv.nz[:].reshape((-1, 1)), *(casadi.vec(M.T) for M in dense))
    parts = casadi.substitute([parts], [weights, z], at_zero)[0]
    rows, across = (np.array(each, dtype=int) for each in L_vv.sparsity().get_triplet())
    first = np.concatenate([across, np.repeat(block, len(block))])
    second = np.concatenate([rows, np.tile(block, len(block))])
    return WideHessian(casadi.densify(parts), len(curved), len(block), first, second)
