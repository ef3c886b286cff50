"""Iterations on sums of terms L op(X) Rᴴ.

::

    terms        the operator and its adjoint
    axb_system   from equations AᵢXBᵢ = Fᵢ to compressed terms, and LSI's preconditioner
    iterations   GI and LSQR, with one stopping test
"""
