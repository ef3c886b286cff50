"""What every kernel stands on. Nothing here knows of Schur forms, equations or Python objects.

scalars, simd   the four types, and one vector register of each
core            statuses, views and arenas
blas, lapack    one fused shim for each routine
team            threads
dense           norms, copies and products
units           envelopes, equilibration, and the decisions that must not depend on units
cpu             the instruction sets that the processor has
"""
