"""Equations with large sparse coefficients. Every solver comes down to sparse LU factors of α A + β E.

pencil      those factors, in an order that is found once
relay       one thread factors the next shift while another solves with this one

sylvester   the entry for one large sparse side and one small dense side
narrow      the units, condition and refinement of one such equation
small_side  its small pencil in triangular form
sweep       its solution, column by column

lowrank     the entries of the Lyapunov and Riccati solvers
equation    the one form that they solve, at size one
driver      when to iterate, compress, project and give up
iteration   the loop over shifts, and how long each is used
steps       one step of ADI, and of RADI
shifts      the next shift
costs       what a factorization and a step take
factor      the columns of Z, and their compression
projection  the Galerkin solution on those columns
residual    the true residual of a Z
stability   what shows whether a pencil is stable
probe       the check of a Riccati equation's open and closed loop
"""
