"""The solvers and their derivatives, written once on what the arrays of JAX and PyTorch share.

::

    solvers              checks the arguments, and chooses the operations
        ├─ equations     Sylvester and Lyapunov equations
        ├─ riccati       whose derivatives are those of the closed loop's Lyapunov equation
        ├─ kronecker     systems, and a factor's determinant
        └─ shifted       the same two for K + shift·I, on the `spectra` of Hermitian factors
    linear               the rules that every linear solve shares
    operations           what an operation offers to a framework, and what it asks of one
"""
