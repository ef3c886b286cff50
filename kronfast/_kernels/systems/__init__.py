"""Iterations on sums of terms L op(X) Rᴴ.

::

    terms                        the operator and its adjoint
        ├─ bands                 products with a coefficient that is mostly zero
        └─ structures            the projections on symmetric and other structured unknowns
    axb_system                   from equations AᵢXBᵢ = Fᵢ to compressed terms, and LSI's preconditioner
    iterations                   GI and LSQR, with one stopping test
    krylov ── preconditioner     GMRES and CG for a square system, and the factored terms that stand in for it
"""
