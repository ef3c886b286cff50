"""From a matrix or a pencil to its Schur or QZ form. Nothing here knows of equations.

::

    reduction ── balancing              scale and permute, then reduce each diagonal block of a `pencil`
        ├─ division                     a pencil as one matrix, E⁻¹A or a Hermitian one
        ├─ hermitian                    to a diagonal
        └─ schur_form ── hessenberg     A = U H Uᴴ
               ├─ qr_iteration          one bulge at a time
               └─ deflation             chains of bulges and early deflation, for a large H
                      └─ sweeps         chase them near the diagonal, and `replay` their `reflectors` elsewhere
"""
