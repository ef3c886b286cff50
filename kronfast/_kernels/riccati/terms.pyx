"""What follows from a candidate for X: the gain, the closed loop, and the residual beside its own rounding."""

from libc.math cimport sqrt

from kronfast._kernels.base.arenas cimport Arena
from kronfast._kernels.base.lanes cimport (
    LaneSet, absolute, all_lanes, filled, lanes, larger, power_below, precision_of, root_of, up_to, where,
)
from kronfast._kernels.base.scalars cimport epsilon, smallest_normal
from kronfast._kernels.base.small_factorizations cimport inversion_bytes, invert_small
from kronfast._kernels.base.small_matrices cimport (
    Small, add_small, column_of, copy_small, entry_at, frobenius_norm, keep_lanes, largest_part, plane_of, real_column,
    room_for_small, scale_small, set_entry, summed_over, symmetrize, take_small, vectors_in, write_moduli,
)
from kronfast._kernels.base.small_products cimport ADD, REPLACE, SUBTRACT, multiply_hermitian, multiply_small
from kronfast._kernels.base.small_units cimport write_diagonal_roots
from kronfast._kernels.sylvester.equation cimport promised_ulps

cdef enum:
    # A gain is refined where the singular values of its weight are spread more than this, on average.
    HARMLESS_SPREAD = 2
    # A refinement gains the digits that the weight's condition leaves. These serve while that is a fifth of them.
    MOST_GAIN_REFINEMENTS = 4
    # The terms of a discrete equation are as large as the open loop makes them, or this many times the closed one.
    CLOSED_LOOP_MARGIN = 4


cdef size_t evaluation_bytes(const Coefficients *equation) noexcept nogil:
    return (9 * room_for_small(equation.f) + 6 * room_for_small(equation.b) + 4 * room_for_small(equation.r)
            + inversion_bytes(equation.r))


cdef void split(Small x, double reach, Small high, Small low, const lanes *like) noexcept nogil:
    """X = high + low, where high is on the grid of the last bit of `reach` times the largest entry."""
    cdef lanes offset = power_below(largest_part(x, like) * filled(reach, like))
    cdef Py_ssize_t i
    for i in range(vectors_in(x)):
        (<lanes *>high.data)[i] = ((<lanes *>x.data)[i] + offset) - offset
        (<lanes *>low.data)[i] = (<lanes *>x.data)[i] - (<lanes *>high.data)[i]


cdef void subtract_exactly(Small gain, Small r, Small defect, const lanes *like, Arena work) noexcept nogil:
    """Take J R from the defect. The leading parts of the two have so few bits that their product is exact."""
    cdef Small gain_high = take_small(&work, gain), gain_low = take_small(&work, gain), exact = take_small(&work, gain)
    cdef Small r_high = take_small(&work, r), r_low = take_small(&work, r)
    cdef double reach = 8 * sqrt(r.rows / epsilon(precision_of(like)))
    split(gain, reach, gain_high, gain_low, like)
    split(r, reach, r_high, r_low, like)
    multiply_small(gain_high, r_high, c'N', REPLACE, exact, like)
    add_small(exact, filled(-1, like), defect)
    multiply_small(gain_high, r_low, c'N', SUBTRACT, defect, like)
    multiply_small(gain_low, r, c'N', SUBTRACT, defect, like)


cdef inline void close_loop(const Coefficients *equation, const Candidate *candidate, const lanes *like) noexcept nogil:
    copy_small(equation.f, candidate.closed_loop)
    multiply_small(candidate.gain, equation.b, c'C', SUBTRACT, candidate.closed_loop, like)


cdef void write_coupling(const Coefficients *equation, Small left, Small right, Small coupling,
                         const lanes *like) noexcept nogil:
    """The product of the two, plus S."""
    multiply_small(left, right, c'N', REPLACE, coupling, like)
    if equation.has_s:
        add_small(equation.s, filled(1, like), coupling)


cdef void write_mass_term(const Coefficients *equation, Small mx, lanes sign, Small total) noexcept nogil:
    """±M X Mᴴ, from M X."""
    if equation.has_mass:
        multiply_hermitian(mx, equation.mass, REPLACE, total, &sign)
    scale_small(total if equation.has_mass else mx, sign, total)


cdef lanes invert_weight(Small weight, const lanes *like, Arena work) noexcept nogil:
    """Return the largest |wⱼⱼ (W⁻¹)ⱼⱼ|, which is about the condition of W in its best units, or NaN.

    The diagonal is first raised by its own rounding. Where inputs are redundant and free, that picks one of many gains.
    """
    cdef Small diagonal = take_small(&work, real_column(weight))
    cdef lanes nudge = filled(1 + 4 * epsilon(precision_of(like)), like), condition = filled(0, like)
    cdef Py_ssize_t j
    for j in range(weight.rows):
        set_entry(diagonal, j, 0, 0, nudge * entry_at(weight, j, j, 0, like))
        set_entry(weight, j, j, 0, entry_at(diagonal, j, 0, 0, like))
    invert_small(weight, like, work)
    for j in range(weight.rows):
        condition = larger(condition, absolute(entry_at(diagonal, j, 0, 0, like) * entry_at(weight, j, j, 0, like)))
    return condition


cdef lanes find_gain(const Coefficients *equation, const Candidate *candidate, Small xb, Small coupling,
                     const lanes *like, Arena work) noexcept nogil:
    """J = L W⁻¹, where the weight W is R, or R + BᴴXB in discrete time.

    An ill-conditioned W would cost the residual more than its bound allows. So J is refined by the defect L − J W,
    which in discrete time is (F − J Bᴴ) X B + S − J R. Return the condition of a W that was computed.
    """
    cdef Small inverse = equation.r_inverse, defect = take_small(&work, coupling)
    cdef lanes condition, computed_condition = filled(1, like)
    if equation.discrete:
        inverse = take_small(&work, equation.r)
        copy_small(equation.r, inverse)
        multiply_small(equation.b_adjoint, xb, c'N', ADD, inverse, like)
        condition = frobenius_norm(inverse, like)
        computed_condition = invert_weight(inverse, like, work)
    else:
        condition = frobenius_norm(equation.r, like)
    condition *= frobenius_norm(inverse, like)
    multiply_small(coupling, inverse, c'N', REPLACE, candidate.gain, like)
    cdef LaneSet inexact = all_lanes(like) & ~up_to(condition, HARMLESS_SPREAD * equation.r.rows)
    for _ in range(MOST_GAIN_REFINEMENTS):
        if not inexact:
            break
        if equation.discrete:
            close_loop(equation, candidate, like)
            write_coupling(equation, candidate.closed_loop, xb, defect, like)
        else:
            copy_small(coupling, defect)
        subtract_exactly(candidate.gain, equation.r, defect, like, work)
        keep_lanes(defect, inexact, like)
        multiply_small(defect, inverse, c'N', ADD, candidate.gain, like)
        inexact &= ~up_to(condition, 1 / sqrt(epsilon(precision_of(like))))
    close_loop(equation, candidate, like)
    return computed_condition


cdef lanes evaluate(const Coefficients *equation, const Candidate *candidate, const lanes *like,
                    Arena work) noexcept nogil:
    """Fill in the rest of a candidate from its X, and return what find_gain does. The residual is the Hermitian part of

        continuous   Q + 2 F X Mᴴ − L Jᴴ
        discrete     Q + C X Cᴴ − M X Mᴴ − (2S − J R) Jᴴ,  with the closed loop C.

    The second is Joseph's form. The terms of the usual one cancel, and leave no digit of X where A is large.
    """
    cdef Small x = candidate.x, total = candidate.residual, mx = take_small(&work, x) if equation.has_mass else x
    cdef Small xb = take_small(&work, equation.b), coupling = take_small(&work, equation.b), cx
    if equation.has_mass:
        multiply_small(equation.mass, x, c'N', REPLACE, mx, like)
    if equation.discrete:
        multiply_small(x, equation.b, c'N', REPLACE, xb, like)
        write_coupling(equation, equation.f, xb, coupling, like)
    else:
        write_coupling(equation, mx, equation.b, coupling, like)
    cdef lanes condition = find_gain(equation, candidate, xb, coupling, like, work)
    if equation.discrete:
        cx = take_small(&work, x)
        write_mass_term(equation, mx, filled(-1, like), total)
        multiply_small(candidate.closed_loop, x, c'N', REPLACE, cx, like)
        multiply_hermitian(cx, candidate.closed_loop, ADD, total, like)
        scale_small(equation.s if equation.has_s else equation.b, filled(2 * equation.has_s, like), coupling)
        subtract_exactly(candidate.gain, equation.r, coupling, like, work)
    else:
        multiply_small(equation.f, mx, c'C', REPLACE, total, like)
        scale_small(total, filled(2, like), total)
    add_small(equation.q, filled(1, like), total)
    multiply_small(coupling, candidate.gain, c'C', SUBTRACT, total, like)
    symmetrize(total, like)
    return condition


cdef inline Small take_moduli(Arena *arena, Small x, const lanes *like) noexcept nogil:
    cdef Small moduli = take_small(arena, plane_of(x, 0))
    write_moduli(x, moduli, like)
    return moduli


cdef void find_sizes(const Coefficients *equation, const Candidate *candidate, Small sizes, const lanes *like,
                     Arena work) noexcept nogil:
    """For each entry of the residual, the sum of the moduli of the terms that the promised bound counts.

    In discrete time the closed loop stands for one factor F where it is smaller, as it does in the rounding.
    """
    cdef Coefficients moduli = equation[0]
    moduli.f, moduli.b = take_moduli(&work, equation.f, like), take_moduli(&work, equation.b, like)
    if equation.has_s:
        moduli.s = take_moduli(&work, equation.s, like)
    cdef Small x = take_moduli(&work, candidate.x, like), gain = take_moduli(&work, candidate.gain, like)
    cdef Small coupling = take_small(&work, gain), left = x, loop
    cdef Py_ssize_t i
    if equation.has_mass:
        moduli.mass, left = take_moduli(&work, equation.mass, like), take_small(&work, x)
        multiply_small(moduli.mass, x, c'N', REPLACE, left, like)
    if equation.discrete:
        write_mass_term(&moduli, left, filled(1, like), sizes)
        loop, left = take_moduli(&work, candidate.closed_loop, like), take_small(&work, x)
        for i in range(vectors_in(loop)):
            (<lanes *>loop.data)[i] = -larger(filled(-CLOSED_LOOP_MARGIN, like) * (<lanes *>loop.data)[i],
                                              -(<lanes *>moduli.f.data)[i])
        multiply_small(loop, x, c'N', REPLACE, left, like)
        multiply_small(left, moduli.f, c'C', ADD, sizes, like)
    else:
        multiply_small(moduli.f, left, c'C', REPLACE, sizes, like)
        scale_small(sizes, filled(2, like), sizes)
    write_coupling(&moduli, left, moduli.b, coupling, like)
    multiply_small(coupling, gain, c'C', ADD, sizes, like)
    add_small(take_moduli(&work, equation.q, like), filled(1, like), sizes)
    symmetrize(sizes, like)


cdef lanes worst_ratio(Small errors, Small sizes, Small roots, double share, const lanes *like,
                       Arena work) noexcept nogil:
    """The largest |eᵢⱼ| over max(tᵢⱼ, share·rᵢ rⱼ), or NaN. An error that is lost in underflow does not count."""
    cdef Small worst = take_small(&work, roots)
    cdef lanes least = filled(smallest_normal(precision_of(like)) / epsilon(precision_of(like)), like)
    cdef lanes zero = filled(0, like), root, allowed, error
    cdef Py_ssize_t i, j
    for j in range(sizes.cols):
        root = entry_at(roots, j, 0, 0, like) * filled(share, like)
        for i in range(sizes.height):
            allowed = larger(root * (<lanes *>roots.data)[i], column_of(sizes, j, 0, like)[i]) + least
            error = absolute(column_of(errors, j, 0, like)[i])
            if errors.parts == 2:
                error += absolute(column_of(errors, j, 1, like)[i]) / 2
            zero += (error + allowed) * 0  # a maximum may overlook a NaN
            (<lanes *>worst.data)[i] = larger((<lanes *>worst.data)[i], error / allowed) if j else error / allowed
    return largest_part(worst, like) + summed_over(sizes, zero)


cdef Small take_row_sizes(Arena *arena, Small sizes, Small q, double share, double depth,
                          const lanes *like) noexcept nogil:
    """√tᵢᵢ + share·√|qᵢᵢ|. A row of X that Q does not weigh may be zero, and all that is found in it only rounding. So
    such a row counts as at least `depth` times the largest size.
    """
    cdef Small roots = take_small(arena, real_column(sizes)), weights = take_small(arena, roots)
    cdef lanes least = root_of(largest_part(sizes, like)) * filled(sqrt(depth), like), weight
    cdef Py_ssize_t i
    write_diagonal_roots(sizes, roots, like)
    write_diagonal_roots(q, weights, like)
    for i in range(roots.height):
        weight = (<lanes *>weights.data)[i]
        (<lanes *>roots.data)[i] += where(up_to(weight, 0), least, filled(share, like) * weight)
    return roots


cdef lanes excess_of(Small residual, Small sizes, Small q, double depth, const lanes *like, Arena work) noexcept nogil:
    """The largest ratio of an entry of the residual to what it is allowed.

    That is half of the promised ulps of max(tᵢⱼ, √(tᵢᵢ tⱼⱼ/n)), which no units change. Within it the promise holds in
    any units.
    """
    cdef Small roots = take_row_sizes(&work, sizes, q, 0, depth, like)
    cdef double ulps = promised_ulps(sizes.rows) / 2 * epsilon(precision_of(like))
    return worst_ratio(residual, sizes, roots, 1 / sqrt(<double>sizes.rows), like, work) / filled(ulps, like)


cdef lanes relative_size(Small step, Small x, Small q, double depth, const lanes *like, Arena work) noexcept nogil:
    """The largest change that a step makes to an entry of X, against √|xᵢᵢ xⱼⱼ|.

    The rates are at most n, so xᵢᵢ is at least about qᵢᵢ/n unless terms cancel, as S can make them do entirely.
    """
    cdef Small moduli = take_moduli(&work, x, like)
    cdef Small roots = take_row_sizes(&work, moduli, q, 1 / sqrt(<double>x.rows), depth, like)
    return worst_ratio(step, moduli, roots, 1, like, work)
