"""Kronecker products: formed, applied and solved with. A factor acts on `panels` of a tensor's fibres.

::

    assembly                            A ⊗ B and the Khatri-Rao product, written out
    modes                               (A₁⊗…⊗A_d) b
    driver                              (A₁⊗…⊗A_d) x = b
        ├─ factoring, factor_condition  one factor's triangles, and its condition
        └─ substitution                 along one axis, or `refined_substitution` where pivots may hide units
"""
