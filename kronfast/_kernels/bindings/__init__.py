"""The entries from Python, each with a stub. They open the team, allocate the workspace, and release the GIL.

::

    buffers                                from NumPy's arrays to views and arenas
    gil                                    keeps the GIL through a kernel of microseconds
    batches                                the loop over a stack in rounds, which the batched solvers subclass
    equations, kronecker, riccati,
    schur, systems                         one for each folder of kernels
    khatri_rao                             the contraction and the normal equations of `kronecker`
    krylov                                 the preconditioned iterations of `systems`
    dense, products, team                  the parts of `base` that the solvers in Python use
    xla                                    the batches again, for XLA, whose structures `xla_frames` declares
    polynomials                            the products of a gradient
    openmp                                 keeps PyTorch's threads asleep meanwhile
    constants                              the statuses, options and thresholds that both sides need
    testing                                kernels by themselves, for the tests
"""
