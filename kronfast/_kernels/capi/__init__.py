"""The entries from `kronfast.cython_api`, written once for the four types. They start no thread.

::

    arguments                       checks of sizes and pointers, and the optional workspace
    equations, kronecker, riccati   the exports
"""
