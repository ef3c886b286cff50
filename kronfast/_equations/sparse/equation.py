"""The one equation that the low-rank solvers work on, A X Eᴴ + E X Aᴴ − E X G Gᴴ X Eᴴ + B Bᴴ = 0, at size one."""

from typing import NamedTuple

import numpy as np
from numpy.linalg import LinAlgError
from scipy import sparse

from kronfast._common.dense import adjoint, exponent_of, normalized, shifted
from kronfast._common.inputs import is_finite
from kronfast._common.sparse import normalized_sparse
from kronfast._common.types import Array, DType, Matrix


class Equation(NamedTuple):
    """The coefficients are in double precision, and A and E in CSR. A Lyapunov equation's G has no columns."""

    a: Matrix
    e: Matrix
    b: Array
    g: Array
    #: The caller's B and Z are these powers of two larger.
    b_exponent: int
    z_exponent: int
    #: The caller's type.
    dtype: DType
    discrete: bool
    #: Whether A and E are the adjoints of the caller's.
    is_adjoint: bool
    #: The eigenvalues are this power of two smaller than the caller's λ, or in discrete time than 2 (λ − 1)/(λ + 1).
    rate_exponent: int

    @property
    def is_real(self) -> bool:
        return self.dtype.kind != "c"


def standard_form(a: Matrix, e: Matrix | None, b: Array, g: Array, discrete: bool, is_adjoint: bool) -> Equation:
    """A X Aᴴ − E X Eᴴ is Â X Êᴴ + Ê X Âᴴ with Â = A − E and Ê = (A + E)/2, so the residual is the same."""
    dtype, working = b.dtype, np.result_type(b, float)
    a = sparse.csr_array(a).astype(working)
    e = sparse.csr_array(sparse.identity(len(b)) if e is None else e).astype(working)
    if is_adjoint:
        a, e = adjoint(a), adjoint(e)
    halvings = 0
    if discrete:
        top = max(exponent_of(np.asarray(x.data)) for x in (a, e))
        halvings = int(top >= np.finfo(float).maxexp - 1)  # or else the sum would overflow
        a, e = a * 0.5**halvings, e * 0.5**halvings
        a, e = a - e, a + e
    (a, a_exponent), (e, e_exponent) = normalized_sparse(a), normalized_sparse(e)
    a_exponent, e_exponent = a_exponent + halvings, e_exponent + halvings - discrete
    if (a_exponent + e_exponent) % 2:
        a, a_exponent = a * 2, a_exponent - 1
    b, b_exponent = normalized(np.ascontiguousarray(b, working))
    g = shifted(np.ascontiguousarray(g, working), b_exponent - a_exponent)
    if not is_finite(g):
        raise LinAlgError("the gain of the loop through b and c overflows, against the size of a; raise r")
    z_exponent, rate_exponent = b_exponent - (a_exponent + e_exponent) // 2, a_exponent - e_exponent
    return Equation(a.tocsr(), e.tocsr(), b, g, b_exponent, z_exponent, dtype, discrete, is_adjoint, rate_exponent)
