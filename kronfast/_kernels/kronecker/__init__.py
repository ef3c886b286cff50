"""Kronecker products: formed, applied and solved with. A factor acts on `panels` of a tensor's fibres.

::

    assembly                            A ⊗ B and the Khatri-Rao product, written out
    diagonals                           notices diagonal and identity factors, and applies them
    modes                               (A₁⊗…⊗A_d) b
        └─ gates                        factors of order 2 to 4, without BLAS
    normal_equations                    min ‖(A₁⊙…⊙A_d) x − b‖, where it is well-conditioned
        └─ contraction                  (A₁⊙…⊙A_d)ᴴ b and the residual, along any axis of b
    batch                               stacks of systems for the driver, and of determinants
    driver                              (A₁⊗…⊗A_d) x = b
        ├─ factoring, factor_condition  one factor's triangles, and its condition
        └─ substitution                 along one axis, or `refined_substitution` where pivots may hide units
"""
