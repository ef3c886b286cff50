"""kronfast.torch, against PyTorch's own checker, differences of the NumPy functions, and explicit matrices."""

import sys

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
    hermitian,
    large_arguments,
    mixed_spectrum,
    real_and_complex,
)
from scipy.linalg import LinAlgWarning
from support import assert_close, each_type, explicit, normal, run_python, stable

import kronfast as kf
from kronfast._derivatives import equations

torch = pytest.importorskip("torch", reason="it needs the extra kronfast[torch]")
kt = pytest.importorskip("kronfast.torch")
# PyTorch's forward mode, checker and compiler use what it has deprecated itself.
pytestmark = pytest.mark.filterwarnings("ignore:.*torch.(jit.script|_vmap_internals|cpu.amp)")
func = torch.func


def leaves(arrays):
    return [torch.tensor(x, requires_grad=True) for x in arrays]


def function_of(name):
    return lambda *arguments: CASES[name].call(kt, *arguments)


def first_members(arrays, name):
    return [x[(0,) * (x.ndim - 2)] for x in arrays] if name in LINEAR else arrays


@each_case
@each_type
def test_values_are_those_of_numpy(name, dtype):
    arguments = arguments_of(name, dtype)
    found = function_of(name)(*map(torch.tensor, arguments)).numpy()
    assert found.dtype == dtype
    assert_close(found, expected_of(name, arguments), 200)


@each_case
@real_and_complex
@pytest.mark.parametrize("repeated", [False, True])
def test_the_checker_passes_to_second_order(name, dtype, repeated):
    arguments, options = leaves(arguments_of(name, dtype, repeated)), {"fast_mode": True, "check_batched_grad": True}
    assert torch.autograd.gradcheck(function_of(name), arguments, check_forward_ad=True, **options)
    assert torch.autograd.gradgradcheck(function_of(name), arguments, check_fwd_over_rev=True, **options)


@pytest.mark.parametrize("name", LINEAR)
@real_and_complex
def test_a_lone_equation_passes_the_checker_for_each_argument_alone(name, dtype):
    arrays = first_members(arguments_of(name, dtype), name)
    assert "LoneEquation" in type(function_of(name)(*leaves(arrays)).grad_fn).__name__
    for wanted in [*np.eye(len(arrays), dtype=bool).tolist(), [True] * len(arrays)]:
        arguments = [torch.tensor(x, requires_grad=flag) for x, flag in zip(arrays, wanted, strict=True)]
        assert torch.autograd.gradcheck(function_of(name), arguments, check_batched_grad=True)
    assert torch.autograd.gradgradcheck(function_of(name), arguments, fast_mode=True)


@pytest.fixture
def batches(monkeypatch):
    """Every batch of linear equations that is made."""
    made, make = [], equations.EquationBatch
    monkeypatch.setattr(equations, "EquationBatch", lambda *arguments: made.append(make(*arguments)) or made[-1])
    return made


@pytest.mark.parametrize("name", LINEAR)
@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
@pytest.mark.parametrize("batch", [(), (3,)])
def test_a_gradient_is_one_more_solve_on_the_saved_forms(name, dtype, batch, batches, rng):
    arrays = large_arguments(name, dtype)
    arrays[0] = arrays[0] + normal(rng, batch + arrays[0].shape, dtype) / 1000
    arguments, directions = leaves(arrays), [normal(rng, x.shape, dtype) for x in arrays]
    x = function_of(name)(*arguments)
    weights = normal(rng, x.shape, dtype)
    gradients = torch.autograd.grad(x, arguments, torch.tensor(weights))
    assert [made.restores_forms for made in batches] == [False, True]
    slope = sum(np.vdot(gradient.numpy(force=True), d) for gradient, d in zip(gradients, directions, strict=True))
    assert slope.real == pytest.approx(np.vdot(weights, central_difference(name, arrays, directions)).real, rel=1e-6)


def test_forms_serve_real_members_of_a_complex_batch_and_equal_sides(batches, rng):
    a = mixed_spectrum(rng, 27, np.complex128, (2,))
    a[0] = mixed_spectrum(rng, 27, np.float64)
    a, b, weights = torch.tensor(a), torch.tensor(a.conj().swapaxes(1, 2)), normal(rng, a.shape, np.complex128)
    (q,) = leaves([normal(rng, a.shape, np.complex128)])
    (gradient,) = torch.autograd.grad(kt.solve_sylvester(a, b, q), q, torch.tensor(weights))
    assert batches[1].restores_forms
    assert_close(gradient.numpy(), kf.solve_sylvester(b.numpy(), a.numpy(), weights), 1000)


def test_a_fast_path_saves_nothing_and_serves_the_gradient_too(batches, rng):
    a, q = leaves([stable(rng, 40), np.eye(40)])
    kt.solve_continuous_lyapunov(a, q).sum().backward()
    assert [(made.restores_forms, made.paths) for made in batches] == [(False, {"small_doubling": 1})] * 2
    assert_close(q.grad.numpy(), kf.solve_continuous_lyapunov(a.numpy(force=True).T, np.ones((40, 40))), 100)


def test_what_is_kept_is_a_few_matrices(rng):
    a, kept = leaves([stable(rng, 200) / 3.3])[0], []
    with torch.autograd.graph.saved_tensors_hooks(lambda x: kept.append(x.nbytes) or x, lambda x: x):
        kt.solve_discrete_lyapunov(a, torch.eye(200, dtype=a.dtype))
    assert 2 * a.nbytes <= sum(kept) < 4.1 * a.nbytes


def test_a_third_derivative_has_its_closed_form():
    def third(function, at):
        return func.grad(func.grad(func.grad(lambda a: function(a).sum())))(torch.tensor(at, dtype=torch.float64))

    assert third(lambda a: kt.solve_sylvester(a, 1.0, 1.0), 1.0) == pytest.approx(-6 / 16)
    assert third(lambda a: kt.solve_continuous_are(a, 1.0, 16.0, 1.0), 3.0) == pytest.approx(-3 * 16 * 3 / 5**5)
    assert third(lambda a: kt.solve_kron([a, 2.0], 1.0, shift=1), 1.0) == pytest.approx(-6 * 8 / 81)
    assert third(lambda a: kt.slogdet_kron([a, np.eye(3)])[1], 2.0) == pytest.approx(6 / 8)
    with pytest.raises(NotImplementedError, match="third"):
        third(lambda a: kt.slogdet_kron([a], shift=1)[1], 2.0)


@each_case
@pytest.mark.filterwarnings("ignore:Attempted to insert a get_attr")  # as linearize does with any constant
def test_the_transforms_agree_with_each_other(name):
    first, *others = map(torch.tensor, arguments_of(name, np.float64))

    def loss(t):
        return function_of(name)(first * t[0] + t[1] / 10, *others).sin().sum()

    at = torch.tensor([1.0, 0.1], dtype=torch.float64)
    gradient, hessian = torch.autograd.functional.jacobian(loss, at), torch.autograd.functional.hessian(loss, at)
    for found in func.jacrev(loss)(at), func.jacfwd(loss)(at), func.vmap(func.grad(loss))(at.expand(3, 2))[2]:
        torch.testing.assert_close(found, gradient)
    for transform in func.hessian(loss), func.jacrev(func.jacrev(loss)), func.jacrev(func.jacfwd(loss)):
        torch.testing.assert_close(transform(at), hessian)
    torch.testing.assert_close(torch.autograd.functional.hessian(loss, at, vectorize=True), hessian)
    forward = torch.autograd.functional.jacobian(loss, at, vectorize=True, strategy="forward-mode")
    torch.testing.assert_close(forward, gradient)
    torch.testing.assert_close(func.vmap(loss)(torch.stack([at * 1.1, at]))[1], loss(at))
    torch.testing.assert_close(func.linearize(loss, at)[1](at * 3), gradient @ at * 3)
    with pytest.raises(NotImplementedError, match="nest forward mode"):
        func.jacfwd(func.jacfwd(loss))(at)


def test_nested_maps_over_any_axes_are_one_batch(batches, rng):
    a, b, q = stable(rng, 3, batch=(4,)), stable(rng, 2, batch=(5,)), normal(rng, (6, 3, 2))
    mapped = func.vmap(func.vmap(kt.solve_sylvester, (None, 2, None)), (1, None, None))
    x = mapped(torch.tensor(a).movedim(0, 1), torch.tensor(b).movedim(0, 2), torch.tensor(q))
    assert len(batches) == 1
    assert_close(x.numpy(), kf.solve_sylvester(a[:, None, None], b[:, None], q), 10)


@pytest.mark.filterwarnings("ignore:The .grad attribute")  # which the compiler reads at any break of a graph
@pytest.mark.parametrize("name", ["stein", "dare_e_s", "kron_shifted", "slogdet"])
def test_a_compiled_step_has_the_same_gradient(name):
    def step(*arguments):
        return torch.autograd.grad(function_of(name)(arguments[0] * 1.01, *arguments[1:]).sin().sum(), arguments)

    arguments = leaves(first_members(arguments_of(name, np.float64), name))
    torch.testing.assert_close(torch.compile(step, backend="aot_eager")(*arguments), step(*arguments))


def test_tensors_reach_the_kernel_as_they_lie(monkeypatch, rng):
    seen, make = [], equations.EquationBatch
    monkeypatch.setattr(equations, "EquationBatch", lambda *arguments: seen.append(arguments) or make(*arguments))
    for batch in (), (2,):
        a, q = torch.tensor(stable(rng, 4, batch=batch)).mT, torch.tensor(normal(rng, (4, 8)))[:, ::2]
        kt.solve_continuous_lyapunov(a, q)
        assert (seen[-1][1][0].ctypes.data, seen[-1][2].ctypes.data) == (a.data_ptr(), q.data_ptr())


def test_lazy_sparse_and_narrow_tensors_are_promoted(rng):
    a = torch.tensor(stable(rng, 3, np.complex128))
    expected = kf.solve_sylvester(a.numpy().conj(), a.numpy(), np.eye(3))
    assert_close(kt.solve_sylvester(a.conj(), a, torch.eye(3, dtype=a.dtype)).numpy(), expected, 10)
    assert_close(kt.solve_sylvester(a.conj(), a, torch.eye(3).to_sparse()).numpy(), expected, 10)
    narrow = torch.full((1, 1), 2.0, dtype=torch.bfloat16, requires_grad=True)
    x = kt.solve_continuous_lyapunov(narrow, narrow.detach())
    assert (x.dtype, torch.autograd.grad(x, narrow)[0].item()) == (torch.float32, -0.25)


def test_autocast_narrows_nothing():
    arguments = leaves(arguments_of("kron_shifted", np.float32))
    expected = torch.autograd.grad(function_of("kron_shifted")(*arguments).sum(), arguments)
    with torch.autocast("cpu", torch.bfloat16):
        found = torch.autograd.grad(function_of("kron_shifted")(*arguments).sum(), arguments)
    torch.testing.assert_close(found, expected, rtol=0, atol=0)


@pytest.mark.parametrize("call", ODD)
def test_odd_input_is_taken_as_in_numpy(call):
    found, expected = call(kt, torch.tensor).numpy(), call(kf, np.asarray)
    assert found.dtype == expected.dtype
    assert_close(found, expected, 10)


@pytest.mark.parametrize("call", REFUSED)
def test_bad_shapes_and_types_get_the_messages_of_numpy(call):
    assert_refused_alike(call, lambda: call(kt, torch.tensor))


@pytest.mark.parametrize("n", [1, 40])
def test_a_change_in_place_is_noticed_or_harmless(n):
    a, eye = (torch.eye(n) / 2).requires_grad_(), torch.eye(n)
    x = torch.utils.checkpoint.checkpoint(kt.solve_discrete_lyapunov, a, eye, use_reentrant=False)
    torch.testing.assert_close(torch.autograd.grad(x.mul_(9).trace(), a)[0], 16 * eye)
    x = kt.solve_discrete_lyapunov(changed := a * 1, eye)
    changed.mul_(3)
    with pytest.raises(RuntimeError, match="inplace"):
        x.trace().backward()
    assert kt.solve_kron([a, a], eye, shift=0.75).add_(1).max() == 2


@pytest.mark.parametrize(("dtype", "arguments", "slope"), NEAR_DEADBEAT)
def test_a_closed_loop_that_cancels_keeps_its_gradient(dtype, arguments, slope):
    arguments = leaves(np.array(arguments, dtype))
    assert torch.autograd.grad(kt.solve_discrete_are(*arguments), arguments[0])[0] == pytest.approx(slope, rel=1e-4)


def test_a_shifted_determinant_in_mixed_units_is_right():
    for a, logarithm, gradient in graded_determinants():
        found = func.grad_and_value(lambda a: kt.slogdet_kron([a], shift=1)[1])(torch.tensor(a))
        np.testing.assert_allclose(found[0], gradient, rtol=1e-8)
        assert found[1] == pytest.approx(logarithm, rel=1e-13)


def test_failures_raise_and_doubts_warn_at_the_callers_line():
    eye, skew = torch.eye(2, dtype=torch.float64), torch.tensor([[1.0, 1], [0, 1]], dtype=torch.float64)
    flat = torch.tensor([[1, 1], [1, 1 + 2**-52]], dtype=torch.float64)
    with pytest.raises(kf.SingularEquationError, match=r"batch member \(1,\).*sum to 0"):
        kt.solve_sylvester(torch.stack([eye, -eye]), eye, eye)
    with pytest.raises(ValueError, match="q contains NaN"):
        kt.solve_discrete_lyapunov(eye / 2, eye * np.nan)
    with pytest.raises(np.linalg.LinAlgError, match="no input reaches"):
        kt.solve_continuous_are(eye, 0 * eye, eye, eye)
    with pytest.raises(kf.SingularEquationError, match=r"factors\[1\] is singular"):
        kt.solve_kron([eye, 0 * eye], eye)
    with pytest.raises(kf.SingularEquationError, match="no solution"):
        kt.solve_kron([eye, eye], eye, shift=-1)
    for call in lambda: kt.solve_kron([eye, skew], eye, shift=1), lambda: kt.slogdet_kron([eye, skew], shift=1):
        with pytest.raises(np.linalg.LinAlgError, match=r"factors\[1\] is not Hermitian"):
            call()
    with pytest.raises(ValueError, match="shift must be finite"):
        kt.slogdet_kron([eye], shift=torch.tensor(np.inf))
    for call in [
        lambda: kt.solve_sylvester(flat, 0 * eye, eye),
        lambda: kt.solve_kron([flat, eye], eye),
        lambda: kt.solve_kron([flat, eye], eye, shift=1e-16),
        lambda: kt.slogdet_kron([flat, eye]),
        lambda: kt.slogdet_kron([flat, eye], shift=1e-16),
    ]:
        with pytest.warns(LinAlgWarning, match="ill-conditioned") as caught:
            call()
        assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize("name", ["stein", "care", "kron", "kron_shifted"])
def test_an_infinite_cotangent_passes_through_as_a_loss_scaler_expects(name):
    arguments = leaves(first_members(arguments_of(name, np.float64), name))
    (np.inf * function_of(name)(*arguments)).sum().backward()
    assert arguments[0].grad.isnan().all()


def test_determinants_that_are_zero_triangular_or_beyond_the_range(rng):
    triangle = np.eye(80) - np.tril(np.ones((80, 80)), -1)
    assert [x.item() for x in kt.slogdet_kron([triangle, -3])] == [1, pytest.approx(80 * np.log(3))]
    assert [x.item() for x in kt.slogdet_kron([np.ones((2, 2)) * 1j, np.eye(3)])] == [0, -np.inf]
    assert [x.item() for x in kt.slogdet_kron([np.eye(2), np.ones((0, 0))], shift=1)] == [1, 0]
    a = hermitian(stable(rng, 3))
    expected = 1, pytest.approx(3600 * np.log(10) + np.linalg.slogdet(explicit([a, a]))[1])
    assert kt.slogdet_kron([1e200 * a, 1e200 * a]) == expected
    with pytest.warns(LinAlgWarning, match="derivatives may be inaccurate"):
        assert kt.slogdet_kron([1e200 * a, 1e200 * a], shift=1) == expected


def test_a_shifted_solve_in_mixed_units_is_right_in_every_entry(rng):
    factors, shift, b, expected = graded_system(rng)
    np.testing.assert_allclose(kt.solve_kron(factors, b, shift=shift), expected[:, 0], rtol=1e-12)


@pytest.mark.parametrize("name", ["lyapunov", "stein", "care", "dare"])
def test_gradients_do_not_depend_on_the_units_of_the_states(name):
    a, *others = (torch.tensor(x[(0,) * (x.ndim - 2)]) for x in arguments_of(name, np.float64))

    def loss(a, d):
        if len(others) == 1:
            return (function_of(name)(a * d[:, None] / d, others[0] * d * d[:, None]) / d / d[:, None]).sin().sum()
        b, q, r = others
        return (
            (function_of(name)(a * d[:, None] / d, b * d[:, None], q / d / d[:, None], r) * d * d[:, None]).sin().sum()
        )

    even, mixed = torch.ones(3, dtype=a.dtype), torch.tensor([1e-7, 1, 1e8], dtype=a.dtype)
    torch.testing.assert_close(func.grad(loss)(a, mixed), func.grad(loss)(a, even), rtol=1e-10, atol=0)


THREADS = """
import os, time, numpy as np, torch, kronfast.torch as kt
from kronfast.torch._threads import undisturbed
torch.set_num_threads(2)
threads = set(os.listdir("/proc/self/task"))
big, a = torch.ones(1_000_000) + 1, torch.tensor(np.random.default_rng(0).standard_normal((100, 100)) / 20)
(worker,) = set(os.listdir("/proc/self/task")) - threads

def falls_asleep():
    for _ in range(1000):
        if open(f"/proc/self/task/{worker}/stat").read().rpartition(")")[2].split()[0] == "S":
            return True
        time.sleep(0.01)

print(undisturbed(10**6, falls_asleep), (big + 1).sum().item())
expected = kt.solve_discrete_lyapunov(a, a).numpy()
if not os.fork():
    os._exit(int(not np.allclose(kt.solve_discrete_lyapunov(a, a).numpy(), expected)))
print(os.wait()[1])
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells whether a process was forked")
def test_threads_that_would_spin_for_ever_sleep_during_a_solve_and_a_fork_does_not_wait_for_them(tmp_path):
    output = run_python(tmp_path, "-W", "ignore", "-c", THREADS, OMP_WAIT_POLICY="active")
    assert output.split() == ["True", "3000000.0", "0"]
