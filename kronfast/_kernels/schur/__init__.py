"""From a matrix or a pencil to its Schur or QZ form. Nothing here knows of equations.

::

    reduction ── balancing              scale and permute, then reduce each diagonal block of a `pencil`
        ├─ hermitian                    to a diagonal
        └─ schur_form ── hessenberg     A = U H Uᴴ
               ├─ qr_iteration          sweeps of `reflectors` on H
               └─ deflation             the same with early deflation, for a large real H
"""
