"""kronfast.jax, against JAX's own checker and differences of the NumPy functions."""

from functools import partial

import numpy as np
import pytest
from differentiable import (
    CASES,
    LINEAR,
    NEAR_DEADBEAT,
    ODD,
    REFUSED,
    arguments_of,
    assert_refused_alike,
    central_difference,
    each_case,
    expected_of,
    graded_determinants,
    graded_system,
    large_arguments,
    real_and_complex,
)
from support import assert_close, normal, run_python, stable

import kronfast as kf

jax = pytest.importorskip("jax", reason="it needs the extra kronfast[jax]")
kj, xla = pytest.importorskip("kronfast.jax"), pytest.importorskip("kronfast.jax._xla")
check_grads, jnp = pytest.importorskip("jax.test_util").check_grads, jax.numpy


@pytest.fixture(autouse=True, scope="module")
def double_precision_and_quick_compiling():
    before = {name: jax.config.values[name] for name in ("jax_enable_x64", "jax_disable_most_optimizations")}
    for name in before:
        jax.config.update(name, True)
    yield
    for name, value in before.items():
        jax.config.update(name, value)
    jax.clear_caches()


def function_of(name):
    return jax.jit(partial(CASES[name].call, kj))


@pytest.mark.slow
@each_case
@real_and_complex
def test_the_checker_passes_to_second_order(name, dtype):
    function = function_of(name)
    for repeated in False, True:
        arguments = arguments_of(name, dtype, repeated)
        assert_close(function(*arguments), expected_of(name, arguments), 200)
        check_grads(function, tuple(map(jnp.asarray, arguments)), 2, eps=1e-6)


@each_case
@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
def test_single_precision_stays_single_and_never_enters_python(name, dtype):
    arguments = arguments_of(name, dtype)
    found = function_of(name)(*arguments)
    assert found.dtype == dtype
    assert_close(found, expected_of(name, arguments), 200)
    gradient = jax.jit(jax.grad(lambda *x: function_of(name)(*x).real.sum()))
    assert ("callback" in gradient.lower(*arguments).as_text()) == (xla._interface is None and "shifted" not in name)


@pytest.mark.parametrize("name", LINEAR)
@real_and_complex
def test_derivatives_on_saved_forms(name, dtype, rng):
    arguments = large_arguments(name, dtype)
    directions = [normal(rng, x.shape, dtype) for x in arguments]
    expected = central_difference(name, arguments, directions)
    weights = normal(rng, (2, *expected.shape), dtype)

    @jax.jit
    def derivatives(*x):
        return jax.jvp(function_of(name), x, tuple(directions))[1], jax.vmap(jax.vjp(function_of(name), *x)[1])(weights)

    tangent, gradients = derivatives(*arguments)
    assert_close(tangent, expected, 1e10)
    slope = sum(np.sum(gradient[1] * d) for gradient, d in zip(gradients, directions, strict=True))
    assert slope.real == pytest.approx(np.sum(weights[1] * expected).real, rel=1e-6)


def test_a_third_derivative_has_its_closed_form():
    def third(function, at):
        return jax.jit(jax.grad(jax.jacfwd(jax.grad(lambda a: function(a).sum()))))(at)

    assert third(lambda a: kj.solve_sylvester(a, 1.0, 1.0), 1.0) == pytest.approx(-6 / 16)
    assert third(lambda a: kj.solve_continuous_are(a, 1.0, 16.0, 1.0), 3.0) == pytest.approx(-3 * 16 * 3 / 5**5)
    assert third(lambda a: kj.solve_kron([a, 2.0], 1.0, shift=1), 1.0) == pytest.approx(-6 * 8 / 81)
    assert third(lambda a: kj.slogdet_kron([a, np.eye(3)])[1], 2.0) == pytest.approx(6 / 8)

    def scanned(a):
        return jax.lax.scan(lambda c, _: (c, kj.slogdet_kron([c], shift=1)[1]), a, length=2)[1]

    for function in scanned, lambda a: kj.slogdet_kron([a], shift=1)[1]:
        with pytest.raises(NotImplementedError, match="third"):
            third(function, 2.0)


@pytest.mark.parametrize("name", ["stein_e", "dare_e_s", "kron", "kron_shifted", "slogdet", "slogdet_shifted"])
def test_a_scan_and_a_map_have_the_hessian_of_their_steps(name):
    first, *others = arguments_of(name, np.float64)

    def step(t):
        return jnp.sin(CASES[name].call(kj, first * t, *others)).sum()

    times = jnp.array([1.0, 1.1, 0.9])
    slopes = jax.jit(jax.vmap(jax.grad(step)))
    expected = np.diag((slopes(times + 1e-6) - slopes(times - 1e-6)) / 2e-6)
    hessian = jax.jit(jax.hessian(lambda ts: jax.lax.scan(lambda total, t: (total + step(t), None), 0.0, ts)[0]))
    assert_close(hessian(times), expected, 1e10)


def test_a_scan_that_feeds_a_determinant_to_the_next_keeps_its_second_derivative():
    def twice(function):
        return jax.jit(jax.hessian(lambda t: jax.lax.scan(lambda c, _: (function(c), None), t, length=2)[0]))(2.0)

    assert twice(lambda t: kj.slogdet_kron([t], shift=1.0)[1]) == pytest.approx(twice(jnp.log1p))


@pytest.mark.parametrize(("dtype", "arguments", "slope"), NEAR_DEADBEAT)
def test_a_closed_loop_that_cancels_keeps_its_gradient(dtype, arguments, slope):
    gradient = jax.jit(jax.grad(lambda *x: kj.solve_discrete_are(*x)[0, 0]))
    assert gradient(*np.array(arguments, dtype)) == pytest.approx(slope, rel=1e-4)


def test_a_shifted_determinant_in_mixed_units_is_right():
    both = jax.jit(jax.value_and_grad(lambda a: kj.slogdet_kron([a], shift=1)[1]))
    for a, logarithm, gradient in graded_determinants():
        assert both(a)[0] == pytest.approx(logarithm, rel=1e-13)
        np.testing.assert_allclose(both(a)[1], gradient, rtol=1e-8)


def test_nested_maps_over_any_axes_are_one_batch(rng):
    a, b, q = stable(rng, 3, batch=(4,)), stable(rng, 2, batch=(5,)), normal(rng, (6, 3, 2))
    mapped = jax.jit(jax.vmap(jax.vmap(kj.solve_sylvester, (None, 2, None)), (1, None, None)))
    arguments = np.moveaxis(a, 0, 1), np.moveaxis(b, 0, 2), q
    assert_close(mapped(*arguments), kf.solve_sylvester(a[:, None, None], b[:, None], q), 10)
    program = mapped.lower(*arguments).as_text()
    assert (program.count("custom_call"), program.count("while")) == (1, 0)


SHARDED = """
import jax, numpy as np, kronfast.jax as kj
from jax.sharding import Mesh, PartitionSpec
a, q = np.random.default_rng(0).standard_normal((4, 3, 3)) / 4, np.eye(3)
def solve(a, q):
    shifted = jax.vmap(lambda b: kj.solve_kron([q], b, shift=0.5) * kj.slogdet_kron([q, b @ b.T], shift=1)[1])(a)
    return kj.solve_discrete_lyapunov(a, q) + kj.solve_discrete_are(a, q, q, q) + shifted
mesh, along = Mesh(np.array(jax.devices()), "i"), PartitionSpec("i")
sharded = jax.shard_map(solve, mesh=mesh, in_specs=(along, PartitionSpec()), out_specs=along)
for argument in 0, 1:
    gradients = [jax.jit(jax.grad(lambda *x: jax.numpy.sin(f(*x)).sum(), argument))(a, q) for f in (solve, sharded)]
    print(np.allclose(*gradients, atol=1e-4))
"""


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(jax, "shard_map"), reason="this JAX has no shard_map")
def test_a_gradient_is_summed_over_the_devices_that_share_an_argument(tmp_path):
    assert run_python(tmp_path, "-c", SHARDED, JAX_NUM_CPU_DEVICES="2").split() == ["True"] * 2


EYE, FLAT, SKEW = np.eye(2), np.array([[1, 1], [1, 1 + 2**-52]]), np.array([[1.0, 1], [0, 1]])


@pytest.mark.parametrize(
    ("function", "bad"),
    [
        (lambda a, q: kj.solve_sylvester(a, EYE, q), [-EYE, FLAT - EYE, np.nan * EYE]),
        (lambda a, q: kj.solve_discrete_lyapunov(EYE / 2, q + a), [np.inf + EYE, 1.7e308 * EYE]),
        (lambda a, q: kj.solve_continuous_are(EYE, a, q, EYE), [0 * EYE, np.nan * EYE]),
        (lambda a, q: kj.solve_kron([EYE, a], q), [0 * EYE, FLAT]),
        (lambda a, q: kj.solve_kron([q, a], jnp.tile(q, (2, 3))), [0 * EYE, FLAT]),
        (lambda a, q: kj.solve_kron([EYE, a], q, shift=1), [-EYE, SKEW, FLAT - EYE, np.inf + EYE]),
        (lambda a, q: kj.slogdet_kron([q, a])[1], [FLAT, np.nan * EYE]),
        (lambda a, q: kj.slogdet_kron([q, a], shift=1)[1], [SKEW, FLAT - EYE]),
    ],
)
def test_a_member_that_fails_is_nan_with_its_derivatives_and_spoils_no_other(function, bad):
    def everything(a):
        value, gradients = jax.value_and_grad(lambda *x: function(*x).sum(), (0, 1))(a, EYE)
        return value, *gradients, jax.jvp(function, (a, EYE), (EYE, EYE))[1]

    for result in jax.jit(jax.vmap(everything))(np.stack([2 * EYE, *bad, 3 * EYE])):
        assert np.isnan(result[1:-1]).all()
        assert np.isfinite(np.asarray(result)[[0, -1]]).all()


def test_the_gradient_of_a_determinant_that_failed_is_nan_in_every_factor():
    assert np.isnan(jax.grad(lambda a: kj.slogdet_kron([a, FLAT])[1])(EYE)).all()


def test_subnormal_numbers_count_in_the_solve_and_xla_keeps_its_mode():
    a, q, tiny = np.array([[2e-310]]), np.array([[1e-309]]), np.full(3, 1e-160)
    x, after = jax.jit(lambda a, q, t: (x := kj.solve_continuous_lyapunov(a, q), t * (t * x[0])))(a, q, tiny)
    assert x == pytest.approx(2.5)
    np.testing.assert_array_equal(after, jax.jit(lambda t, x: t * (t * x[0]))(tiny, x))


def test_a_shifted_solve_in_mixed_units_is_right_in_every_entry(rng):
    factors, shift, b, expected = graded_system(rng)
    solve = jax.jit(kj.solve_kron)
    np.testing.assert_allclose(solve(factors, b, shift=shift), expected[:, 0], rtol=1e-12)
    np.testing.assert_allclose(solve([np.diag([1e-30, 1.0])], np.ones(2), shift=1e-30), [5e29, 1])
    np.testing.assert_allclose(solve([np.float32(1e-31), np.float32(1e31)], np.float32(2), shift=1), 1, rtol=1e-6)


@pytest.mark.parametrize("call", ODD)
def test_odd_input_is_taken_as_in_numpy(call):
    found, expected = jax.jit(lambda: call(kj, jnp.asarray))(), call(kf, np.asarray)
    assert found.dtype == expected.dtype
    assert_close(found, expected, 10)


def test_narrow_types_are_promoted_and_none_beyond_what_jax_allows():
    narrow = jnp.full((1, 1), 2, jnp.bfloat16)
    assert kj.solve_continuous_lyapunov(narrow, narrow).dtype == np.float32
    assert kj.solve_kron([narrow], narrow, shift=np.float64(1)).dtype == np.float32
    jax.config.update("jax_enable_x64", False)
    try:
        assert kj.solve_continuous_lyapunov(2, np.ones((1, 1))).dtype == np.float32
    finally:
        jax.config.update("jax_enable_x64", True)


@pytest.mark.parametrize("call", REFUSED)
def test_bad_shapes_and_types_get_the_messages_of_numpy_when_traced(call):
    assert_refused_alike(call, lambda: jax.eval_shape(lambda: call(kj, jnp.asarray)))


def test_an_untested_release_goes_through_the_callback(monkeypatch):
    assert [xla.is_tested(x) for x in ("0.4.37", "0.4.38", "0.9.0.1", "0.13.0.dev1", "1.0.0")] == [0, 1, 1, 0, 0]
    monkeypatch.setattr(xla, "_interface", None)
    jax.clear_caches()
    for name, arguments in [("stein", large_arguments("stein", float)), ("care", arguments_of("care", float))]:
        assert "callback" in function_of(name).lower(*arguments).as_text()
        check_grads(function_of(name), tuple(map(jnp.asarray, arguments)), 1, eps=1e-6)
    signs, logarithms = jax.vmap(lambda a: kj.slogdet_kron([a]))(np.stack([EYE[::-1] * 2, FLAT]))
    np.testing.assert_allclose([signs, logarithms], [[-1, np.nan], [np.log(4), np.nan]])
    jax.clear_caches()
