"""Algebraic Riccati equations, on the structures of `equation`.

::

    batch                                 stacks of equations
    driver                                one equation, or a group of them in the lanes
        ├─ scaling                        checks the arguments, and takes them into balanced units and back
        ├─ fast_path                      written once, for one equation of any order or for one in each lane
        │      ├─ terms                   the gain, the closed loop, and the residual beside its rounding
        │      ├─ quadratic_doubling      the structure-preserving doubling algorithm
        │      └─ powers                  of the closed loop: they sum Newton's correction, and prove it stable
        ├─ blocks                         the independent parts of an equation that is not solved by then
        ├─ precision                      what is left of single precision is solved in double
        └─ search                         which start, in which units, and which candidate is kept
               ├─ schur_method            X from the stable subspace of the Hamiltonian or of the extended pencil
               └─ newton ── inputs        refines any X with the Lyapunov driver, and judges it by its poles
"""
