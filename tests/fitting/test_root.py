"""`root` succeeds where the equations are zero to rounding, and nowhere else."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxqn
from bench import mgh
from jaxqn import Status

ROOTS = {
    "a constant that cancels": (lambda x: jnp.exp(x) - 1 - 1e-4, 1.0, 1e-4, 1e-2),
    "a large offset": (lambda x: (x + 1000) - 1000.3, 0.0, 0.3, 1e-3),
    "a double root, expanded": (lambda x: x * x - 2.2 * x + 1.21, 3.0, 1.1, 2e-3),
    "a triple root at zero": (lambda x: x**3, 2.0, 0.0, 0),
    "far below the start": (lambda x: x - 1e-25, 1.0, 1e-25, 1e-6),
    "tiny values": (lambda x: 1e-30 * (x * x - 2), 1.0, 2**0.5, 1e-6),
    "huge values": (lambda x: 1e30 * (x * x - 2), 1.0, 2**0.5, 1e-6),
    "a start that is the root": (jnp.sin, 0.0, 0.0, 0),
    "a start beside the root": (lambda x: x - 1, 1.000001, 1.0, 0),
    "next to its domain's edge": (lambda x: jnp.log(x) + 10, 1.0, np.exp(-10), 1e-5),
    "from a stationary point": (lambda x: (x * x - 1) * (x * x + 1), 0.0, 1.0, 1e-6),
    "where Newton diverges": (lambda x: jnp.arctan(x - 1), 20.0, 1.0, 1e-6),
}
NO_ROOTS = {
    "a parabola that just misses": (lambda x: (x - 1) ** 2 + 1e-9, 3.0),
    "the same at zero": (lambda x: x**2 + 1e-18, 3.0),
    "a kink that just misses": (lambda x: jnp.abs(x - 1) + 1e-5, 3.0),
    "a jump": (lambda x: x + jnp.where(x > 1, 0.0, -2.0), 3.0),
    "a small jump": (lambda x: x - 1 + jnp.where(x > 1, 1e-4, -1e-4), 3.0),
    "a pole": (lambda x: 1 / (x - 1), 3.0),
    "a wave far from zero": (lambda x: jnp.sin(x) + 1.5, 3e4),
    "an underflow": (lambda x: jnp.exp(-x), 0.0),
    "a constant": (lambda x: 0 * x + 1, 3.0),
    "a plateau": (lambda x: jnp.tanh(x) - 1.001, 0.0),
}


@pytest.mark.parametrize("x64", [True, pytest.param(False, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", ROOTS)
def test_a_root_is_found_at_any_scale(name, x64):
    fun, start, expected, rtol = ROOTS[name]
    with jax.enable_x64(x64):
        result = jaxqn.root(fun, start)
    assert result.success
    np.testing.assert_allclose(abs(result.x), expected, rtol)


@pytest.mark.parametrize("x64", [True, pytest.param(False, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", NO_ROOTS)
def test_there_is_no_success_without_a_root(name, x64):
    with jax.enable_x64(x64):
        assert not jaxqn.root(*NO_ROOTS[name]).success


def test_a_local_minimum_of_the_squares_is_not_a_root():
    result = jaxqn.root(lambda x: jnp.array([x @ x + 7, x[0] - x[1]]), [1, 2])
    assert result.status == Status.NOT_A_ROOT and "not zero" in result.message
    np.testing.assert_allclose(result.fun, 49)
    assert pickle.loads(pickle.dumps(result)).status == Status.NOT_A_ROOT


@pytest.mark.slow
def test_equations_and_unknowns_in_any_units(float32):
    def acid(c):  # an equilibrium, the ion product of water, and the charges
        ions = c["H"] * c["A"] - 1.8e-5 * (0.1 - c["A"])
        return [ions, c["H"] * c["OH"] - 1e-14, 1e9 * (c["H"] - c["A"] - c["OH"])]

    result = jaxqn.root(acid, {"H": 0.01, "A": 0.01, "OH": 1e-7}, lower=0)
    hydrogen = np.roots([1, 1.8e-5, -1.8e-6]).max()
    assert result.success
    np.testing.assert_allclose([result.x["H"], result.x["OH"]], [hydrogen, 1e-14 / hydrogen], 1e-5)


@pytest.mark.slow
def test_complex_roots_and_bounds():
    np.testing.assert_allclose(jaxqn.root(lambda z: z * z + 4, 1 + 1j).x, 2j, atol=1e-15)
    assert jaxqn.root(lambda x: x * x - 4, -1.0, lower=-1.5, upper=0).status == Status.NOT_A_ROOT


def test_limits_a_callback_and_a_bad_start_keep_their_statuses():
    assert jaxqn.root(mgh.rosenbrock, [-1.2, 1], maxiter=2).status == Status.MAX_ITERATIONS
    assert jaxqn.root(mgh.rosenbrock, [-1.2, 1], callback=lambda _: True).status == Status.STOPPED
    assert jaxqn.root(jnp.log, -1.0).status == Status.NONFINITE_START


@pytest.mark.slow
def test_a_batch_has_derivatives_and_a_failure_spoils_only_its_own():
    solve = lambda c: jaxqn.root(lambda x, c: x * x - c, 1.0, (c,))
    both = lambda c: (solve(c).status, *jax.value_and_grad(lambda c: solve(c).x)(c))
    status, x, slope = jax.jit(jax.vmap(both))(jnp.array([4.0, -1.0, 9.0]))
    assert status.tolist() == [Status.CONVERGED, Status.NOT_A_ROOT, Status.CONVERGED]
    np.testing.assert_allclose(x[::2], [2, 3])
    np.testing.assert_allclose(slope, [1 / 4, np.nan, 1 / 6])


@pytest.mark.slow
def test_second_derivatives():
    cube_root = lambda c: jaxqn.root(lambda x: x**3 - c, 1.0).x
    np.testing.assert_allclose(jax.grad(jax.grad(cube_root))(8.0), -2 / 9 / 32)


@pytest.mark.slow
def test_an_ill_conditioned_system_keeps_its_derivative_in_float32(float32):
    matrix = 2 * np.eye(60) - np.eye(60, k=1) - np.eye(60, k=-1)
    middle = lambda b: jaxqn.root(lambda x: matrix @ x - b, jnp.zeros(60)).x[30]
    np.testing.assert_allclose(jax.grad(middle)(jnp.ones(60)), np.linalg.inv(matrix)[30], 1e-3)


@pytest.mark.parametrize("size", [50, pytest.param(400, marks=pytest.mark.slow)])
def test_a_larger_system_needs_one_jacobian(size, monkeypatch):
    inversions, invert = [], jnp.linalg.inv
    counted = lambda a: (jax.debug.callback(lambda: inversions.append(1)), invert(a))[1]
    monkeypatch.setattr(jnp.linalg, "inv", counted)
    result = jaxqn.root(mgh.integral_equation, np.zeros(size))
    expected = scipy.optimize.root(jax.jit(mgh.integral_equation), np.zeros(size), tol=1e-13).x
    assert result.success and result.nit > 3 and len(inversions) == 1
    np.testing.assert_allclose(result.x, expected, 1e-10)


@pytest.mark.slow
def test_a_system_too_large_for_a_matrix_is_solved_and_differentiated():
    fun = lambda x, c: mgh.broyden_tridiagonal(x) + c - 1
    middle = lambda c: jaxqn.root(fun, -jnp.ones(10_000), (c,)).x[5000]
    np.testing.assert_allclose(jax.value_and_grad(middle)(2.0), [-1, -1 / 4])  # 2 x² = c there


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"fun": lambda x: x[:1]}, "`fun` gives 1 real equations, but `x0` has 2"),
        ({"fun": None}, "`fun` must be a function"),
        ({"tol": 1e-6}, "cannot take `tol`"),
        ({"maxitre": 3}, "Did you mean `maxiter`"),
    ],
)
def test_bad_input_is_named(options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        jaxqn.root(**{"fun": jnp.sin, "x0": [1, 2]} | options)
