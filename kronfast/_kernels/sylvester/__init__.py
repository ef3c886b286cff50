"""Sylvester and Lyapunov equations, on the structures of `equation`. `paths` chooses the method.

::

    driver
        ├─ packed, doubling, hessenberg_schur   the fast paths, each of which may give up
        ├─ conditioning                         is the reduced equation singular? is its pencil stable?
        └─ solution                             one right side, through the Schur forms
               ├─ coordinates                   into their bases and back, and the caller's residual
               ├─ triangular ── leaves          the reduced equation
               └─ entrywise                     are the small entries right?
    cholesky ── hammarling                      the factor of a Gramian, without the Gramian
"""
