"""What goes with `constraints`: its checks, its results, and the other ways to run a solve."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxqn
from jaxqn import Constraint, Status

BOUNDS = {"lower": np.full(2, -9.0), "upper": np.full(2, 9.0)}


def distance(x, centre):
    return jnp.sum((x - centre) ** 2)


def total(x, centre):
    return jnp.sum(x)


def first(x, centre):
    return x[0]


def given(budget=1.0, floor=-5.0):
    return {"budget": Constraint(total, upper=budget), "floor": Constraint(first, floor)}


def solve(budget=1.0, floor=-5.0, centre=(2.0, 1.0), **options):
    options = BOUNDS | {"constraints": given(budget, floor)} | options
    return jaxqn.minimize(distance, np.zeros(2), (jnp.asarray(centre),), **options)


def test_the_result_names_each_constraint():
    result = solve()
    assert_allclose(result.x, [1, 0], atol=1e-12)
    assert_allclose(result.multipliers["budget"], -2)
    assert result.multipliers["floor"] == 0 and result.violation < 1e-15
    assert_allclose(result.jac, [-2, -2])
    assert "constraints['budget']  1, active on its upper limit, multiplier -2" in repr(result)
    assert "constraints['floor']   1, inactive" in repr(result)
    row = result.to_frame().iloc[0]
    assert_allclose([row["multiplier.budget"], row["violation"]], [-2, 0], atol=1e-12)


def test_an_infeasible_result_names_only_what_is_violated():
    result = solve(budget=-20.0, floor=-30.0)
    assert result.status == Status.INFEASIBLE
    assert result.message.endswith("Violated: constraints['budget'].")
    assert "-18, violated: upper limit -20" in repr(result)
    assert_allclose(result.violation, 2)


@pytest.mark.parametrize("empty", [None, [], {}, Constraint(lambda x, centre: x[:0], 0)])
def test_no_constraints(empty):
    result = solve(constraints=empty)
    assert result.success and result.multipliers is None and result.violation == 0


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"constraints": total}, TypeError, "must be a `jaxqn.Constraint"),
        ({"constraints": {"type": "eq", "fun": total}}, TypeError, "jaxqn.scipy.minimize"),
        ({"constraints": Constraint(total)}, ValueError, "has no limit"),
        ({"constraints": [Constraint(total, 2, 1)]}, ValueError, r"`constraints\[0\]` leave no"),
        ({"constraints": Constraint(total, np.nan)}, ValueError, "leave no room"),
        ({"constraints": Constraint(total, upper=[1, 2])}, ValueError, "`constraints.upper`"),
        ({"constraints": Constraint(lambda x, c: x[0] < 1, 0)}, TypeError, "the quantity itself"),
        ({"constraints": Constraint(lambda x, c: jnp.tile(x, 10**4), 0)}, ValueError, "is 16,38"),
        ({"method": "sr1"}, ValueError, "`method` must be"),
        ({"method": jaxqn.BFGS(h0=np.ones(2))}, ValueError, "`method` must be"),
        ({"manifold": jaxqn.manifolds.Sphere(2)}, ValueError, "`manifold`"),
    ],
)
def test_bad_input_is_refused(options, error, words):
    with pytest.raises(error, match=words):
        solve(**options)


def test_a_warm_start_reuses_the_multipliers():
    earlier, centre = solve(), (jnp.array([2.0, 1.0]),)
    again = lambda **more: jaxqn.minimize(
        distance, earlier.x, centre, constraints=given(1.01), **BOUNDS, **more
    )
    warm, cold = again(warm_start=pickle.loads(pickle.dumps(earlier))), again()
    assert_allclose(warm.x, [1.005, 0.005], atol=1e-10)
    assert warm.success and warm.nit < cold.nit
    with pytest.raises(ValueError, match="`warm_start`"):
        solve(constraints=Constraint(total, 0), warm_start=earlier)
    with pytest.raises(ValueError, match="`warm_start`"):
        solve(constraints=None, warm_start=earlier)


def test_a_pickle_keeps_the_result():
    result = solve()
    stored = pickle.loads(pickle.dumps(result))
    assert repr(stored) == repr(result) and stored.multipliers == result.multipliers
    jax.tree.map(assert_array_equal, stored, result)


def test_steps_through_pickles_are_those_of_the_whole_run():
    args, seen = (jnp.array([2.0, 1.0]),), []
    state = jaxqn.init(distance, np.zeros(2), args, constraints=given(), **BOUNDS)
    while not state.done:
        state = jaxqn.step(distance, pickle.loads(pickle.dumps(state)), args)
    whole = solve(callback=seen.append)
    assert_array_equal(state.x, whole.x)
    assert jaxqn.result(state).nfev == whole.nfev and len(seen) == whole.nit


def test_a_constraint_that_no_pickle_holds_is_asked_for():
    args, unnamed = (jnp.ones(2),), Constraint(lambda x, centre: x, upper=0.5)
    state = jaxqn.init(distance, np.zeros(2), args, constraints=unnamed, **BOUNDS)
    state = pickle.loads(pickle.dumps(state))
    with pytest.raises(ValueError, match="Pass the same again"):
        jaxqn.step(distance, state, args)
    assert jaxqn.step(distance, jaxqn.step(distance, state, args, unnamed), args).nit == 2


@pytest.mark.slow
def test_a_pytree_with_a_fixed_variable_and_a_history(float32):
    fun = lambda p: ((p["a"] - 2) ** 2 + jnp.sum(p["b"] ** 2) + jnp.sqrt(p["c"]), p["a"])
    link = Constraint(lambda p: p["a"] - p["b"] + jnp.sqrt(p["c"]), 0, [0, None])
    start = {"a": 0, "b": jnp.ones(2), "c": 0}
    result = jaxqn.minimize(fun, start, constraints=link, fixed="c", history="x", has_aux=True)
    assert result.success and result.x["c"] == 0
    assert_allclose([result.aux, *result.x["b"]], [1, 1, 0], atol=1e-4)
    assert result.history.fun[result.nit] == result.fun


@pytest.mark.slow
def test_in_a_batch_bad_limits_fail_alone(float32):
    budgets = np.array([1, 2, 5, -20, np.nan], np.float32)
    options = BOUNDS | {"constraints": given(budgets)}
    axes = None, None, {"constraints": 0}
    results = jaxqn.minimize_batch(distance, np.zeros(2), (np.array([2, 1.0]),), axes, **options)
    assert list(results.status) == [0, 0, 0, Status.INFEASIBLE, Status.INVALID_BOUNDS]
    assert_allclose(results.multipliers["budget"][:3], [-2, -1, 0], atol=1e-4)
    assert "constraints['budget']" in results.message and "violated" in repr(results)
    stored = pickle.loads(pickle.dumps(results))
    assert_array_equal(stored.violation, results.violation)
    assert len(stored.to_frame()) == 5


def on_circle(weights, **options):
    """From (1, 0), which for some weights is a maximum, and for equal ones is level."""
    circle = Constraint(lambda x, _: x @ x, 1, 1)
    fun, options = lambda x, weights: weights @ x**2, options | {"constraints": circle}
    if np.ndim(weights) == 1:
        return jaxqn.minimize(fun, np.array([1.0, 0]), (weights,), **options)
    return jaxqn.minimize_batch(fun, np.array([1.0, 0]), (weights,), (None, 0), **options)


@pytest.mark.slow
def test_a_batch_leaves_the_points_that_its_certificate_refuses():
    weights = np.array([[1.0, 2], [2, 1], [1, 1], [3, -1]])
    results = on_circle(weights)
    assert results.success.all()
    assert_allclose(results.fun, weights.min(1))
    assert_allclose(results.multipliers, weights.min(1))


@pytest.mark.slow
def test_a_batch_keeps_to_its_gtol_and_its_limits():
    results = on_circle(np.array([[1.0, 2], [2, 1]]), gtol=1e-8)
    assert results.success.all()
    assert (results.gradient_norm <= 1e-8).all()
    results = on_circle(np.array([[1.0, 2], [2, 1]]), maxfun=4)
    assert (results.status == Status.MAX_EVALUATIONS).all() and (results.nfev == 4).all()


@pytest.mark.slow
def test_it_is_exported_for_accelerators_without_float64(float32):
    exported = jax.export.export(jax.jit(lambda w: on_circle(w).x), platforms=["cuda", "tpu"])
    assert "f64" not in exported(jnp.ones(2)).mlir_module()


@pytest.mark.slow
def test_a_profile_follows_a_constraint():
    counts = np.array([3.0, 10, 7])
    fun, shares = lambda p: -counts @ jnp.log(p), Constraint(jnp.sum, 1, 1)
    ends = jaxqn.profile_intervals(fun, counts / 20, lower=0, constraints=shares)
    for p in ends:  # each share alone is binomial
        rise = counts * np.log(counts / 20 / p) + (20 - counts) * np.log(
            (1 - counts / 20) / (1 - p)
        )
        assert_allclose(rise, 1.92073, rtol=1e-4)


@pytest.mark.slow
def test_a_profile_ends_at_the_edge_of_the_feasible_set():
    fun, disc = lambda p: jnp.sum((p - 0.3) ** 2) / 2, Constraint(lambda p: p @ p, upper=1)
    ends = jaxqn.profile_intervals(fun, np.full(2, 0.3), constraints=disc)
    assert_allclose(ends, [[-1, -1], [1, 1]], atol=1e-4)
