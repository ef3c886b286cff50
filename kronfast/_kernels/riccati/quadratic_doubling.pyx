"""The structure-preserving doubling algorithm of Anderson (1978), and of Chu, Fan and Lin (2005) in continuous time.

The equation is brought to the form X = H + F X (I + G X)⁻¹Fᴴ. A step applies that map to itself, which gives the same
form with, for V = (I + H G)⁻¹,

    F′ = F V F,    G′ = G + Fᴴ G V F,    H′ = H + F V H Fᴴ.

F goes to zero as the powers 2ᵏ of the closed loop do, and H to X.
"""

from libc.math cimport sqrt

from kronfast._kernels.base.arenas cimport Arena
from kronfast._kernels.base.lanes cimport (
    Floats, LaneSet, absolute, all_lanes, filled, lanes, precision_of, root_of, up_to,
)
from kronfast._kernels.base.scalars cimport epsilon
from kronfast._kernels.base.small_factorizations cimport inversion_bytes, invert_small
from kronfast._kernels.base.small_matrices cimport (
    Small, add_to_diagonal, copy_small, keep_lanes, real_inner_product, room_for_small, scale_small, squared_norm,
    symmetrize, take_small, write_adjoint,
)
from kronfast._kernels.base.small_products cimport ADD, REPLACE, SUBTRACT, multiply_hermitian, multiply_small
from kronfast._kernels.riccati.terms cimport Coefficients, transform_by

cdef struct StandardForm:
    Small f, g, h

# The shift is divided by this too, so that round data do not make it an eigenvalue of A.
cdef double ODD_FACTOR = 1.0471


cdef size_t doubling_bytes(const Coefficients *equation) noexcept nogil:
    return 5 * room_for_small(equation.f) + room_for_small(equation.b) + inversion_bytes(equation.f)


cdef void standardize(const Coefficients *equation, const StandardForm *form, const lanes *like,
                      Arena work) noexcept nogil:
    """G = B R⁻¹Bᴴ,  F = M⁻¹(Aᴴ − S R⁻¹Bᴴ)  and  H = M⁻¹(Q − S R⁻¹Sᴴ) M⁻ᴴ  give the same X without E and S."""
    cdef Small weighed = take_small(&work, equation.b), f = take_small(&work, form.f) if equation.has_mass else form.f
    multiply_small(equation.b, equation.r_inverse, c'N', REPLACE, weighed, like)
    multiply_hermitian(weighed, equation.b, REPLACE, form.g, like)
    copy_small(equation.f, f)
    copy_small(equation.q, form.h)
    if equation.has_s:
        multiply_small(equation.s, equation.r_inverse, c'N', REPLACE, weighed, like)
        multiply_small(weighed, equation.b, c'C', SUBTRACT, f, like)
        multiply_hermitian(weighed, equation.s, SUBTRACT, form.h, like)
    if equation.has_mass:
        multiply_small(equation.mass_inverse, f, c'N', REPLACE, form.f, like)
        transform_by(equation.mass_inverse, form.h, like, work)


cdef lanes choose_shift(const StandardForm *form, const lanes *like) noexcept nogil:
    """The poles have Σ λ² = tr F² + tr G H, so this is about the root of their mean square, over the fourth root of n.

    The best shift lies halfway between the largest and the smallest pole, and the more poles there are, the more the
    largest rule that mean. Each factor 2 by which it is missed costs one step.
    """
    cdef double n = form.f.rows
    cdef lanes squares = squared_norm(form.f, like) + absolute(real_inner_product(form.g, form.h, like))
    return root_of(squares * filled(1 / (n * sqrt(n)), like)) / filled(ODD_FACTOR, like)


cdef void take_cayley_transform(const StandardForm *form, lanes shift, Arena work) noexcept nogil:
    """With N = (F − γI)⁻¹ and W = F − γI + H NᴴG:  F′ = I + 2γ W⁻¹,  G′ = 2γ NᴴG W⁻¹,  H′ = 2γ W⁻¹H Nᴴ."""
    cdef Small resolvent = take_small(&work, form.f), nh = take_small(&work, form.f), gn = take_small(&work, form.f)
    add_to_diagonal(form.f, -shift)
    copy_small(form.f, resolvent)
    invert_small(resolvent, &shift, work)
    multiply_small(resolvent, form.h, c'N', REPLACE, nh, &shift)
    multiply_small(form.g, resolvent, c'N', REPLACE, gn, &shift)
    multiply_small(form.h, gn, c'C', ADD, form.f, &shift)
    invert_small(form.f, &shift, work)
    scale_small(form.f, 2 * shift, form.f)
    multiply_hermitian(form.f, nh, REPLACE, form.h, &shift)
    write_adjoint(form.f, resolvent, &shift)
    multiply_small(resolvent, gn, c'N', REPLACE, form.g, &shift)
    add_to_diagonal(form.f, filled(1, &shift))


cdef void take_step(const StandardForm *form, bint only_h, const lanes *like, Arena work) noexcept nogil:
    cdef Small v = take_small(&work, form.f), first = take_small(&work, form.f), second = take_small(&work, form.f)
    multiply_small(form.h, form.g, c'N', REPLACE, v, like)
    add_to_diagonal(v, filled(1, like))
    invert_small(v, like, work)
    multiply_small(form.f, v, c'N', REPLACE, first, like)
    multiply_small(first, form.h, c'N', REPLACE, second, like)
    multiply_hermitian(second, form.f, ADD, form.h, like)
    if only_h:
        return
    multiply_small(form.g, v, c'N', REPLACE, second, like)
    write_adjoint(form.f, v, like)
    multiply_small(first, v, c'C', REPLACE, form.f, like)
    multiply_small(v, second, c'N', REPLACE, first, like)
    multiply_hermitian(first, v, ADD, form.g, like)


cdef LaneSet find_by_doubling(const Coefficients *equation, LaneSet wanted, Small x, lanes *shift,
                              Arena work) noexcept nogil:
    """Write X, and in continuous time the shift γ. Return the wanted lanes that converged, to some solution."""
    cdef StandardForm form = StandardForm(take_small(&work, x), take_small(&work, x), x)
    cdef double eps = epsilon(precision_of(shift))
    cdef LaneSet converged = 0, ending
    cdef lanes size
    standardize(equation, &form, shift, work)
    if not equation.discrete:
        shift[0] = choose_shift(&form, shift)
        take_cayley_transform(&form, shift[0], work)
    for _ in range(most_steps(lanes is Floats)):
        # X − H is about ‖F‖²·X, and the step squares that. An unstable mode that H does not see makes F blow up.
        size = squared_norm(form.f, shift)
        wanted &= up_to(size, 1 / (eps * eps))
        if not wanted:
            break
        if wanted != all_lanes(shift):  # a lane that is done is frozen, so that its neighbours do not change its bits
            keep_lanes(form.f, wanted, shift)
        ending = wanted & up_to(size, sqrt(eps))
        take_step(&form, ending == wanted, shift, work)
        converged, wanted = converged | ending, wanted & ~ending
    symmetrize(x, shift)
    return converged
