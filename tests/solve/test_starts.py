"""Many starts give the best minimum that any of them reaches alone, and say how sure that is."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxqn
from jaxqn import Status
from jaxqn.data.layout import Layout
from jaxqn.solve.starts.points import Starts
from jaxqn.spaces.box import Box

T = np.linspace(0, 6, 30)
TONES = {"lower": np.array([0.1, 0.5]), "upper": np.array([5, 6.0]), "starts": 16}


def wells(x, tilt=0.3):
    """Each variable has a low well near -1, and a higher one near 1."""
    return jnp.sum((x**2 - 1) ** 2 + tilt * x)


def floor(tilt=0.3):
    return np.roots([4, 0, -4, tilt]).real.min()


def tone(p, t):
    return p[0] * jnp.sin(p[1] * t)


def heard(frequency):
    return 2 * np.sin(frequency * T) + np.random.default_rng(0).normal(0, 0.1, T.size)


def four(*rows):
    return np.array(rows, float)


def test_the_hits_are_those_of_the_starts_alone():
    starts = np.random.default_rng(0).uniform(-2, 2, (4, 2))
    starts[:2] = -np.abs(starts[:2])
    alone = np.array([jaxqn.minimize(wells, start).fun for start in starts])
    result = jaxqn.minimize(wells, np.ones(2), starts=starts)
    assert result.success
    assert_allclose(result.x, floor())
    assert result.hits == np.isclose(alone, alone.min()).sum() >= 2
    assert f"{result.hits} of 4 reached this value" in repr(result)
    assert result.message == "Converged." and result.to_frame().hits[0] == result.hits
    assert repr(pickle.loads(pickle.dumps(result))) == repr(result)
    assert jaxqn.minimize(wells, np.ones(2)).hits == 1


def test_a_lone_hit_is_a_warning_and_a_bad_start_harms_no_other():
    result = jaxqn.minimize(wells, np.ones(2), starts=four([1, 1], [np.nan, 0], [-1, -1], [1, -1]))
    assert result.success and result.hits == 1
    assert "Only one start reached this value" in result.message


def test_a_lower_failure_is_reported_and_is_returned_only_if_all_fail():
    cliff = lambda x: jnp.sum(x**2 - x**4 / 10)
    result = jaxqn.minimize(cliff, np.ones(2), starts=four([5, 5], [1, 1], [-1, 1], [0, -6]))
    assert result.success and result.hits == 2 and abs(result.fun) < 1e-20
    assert "failed reached a far lower value" in result.message and "UNBOUNDED" in result.message
    result = jaxqn.minimize(cliff, np.ones(2), starts=four([np.nan, 5], [9, 1], [-9, 1], [0, -6]))
    assert result.status == Status.UNBOUNDED


def test_the_lowest_candidate_is_examined_like_any_other():
    result = jaxqn.minimize(wells, np.ones(2), (0.0,), starts=np.zeros((4, 2)))
    assert result.success and result.hits == 4
    assert_allclose(np.abs(result.x), 1)


def test_the_points_follow_the_bounds_and_the_start():
    lower, upper = np.array([[-3, 1e-6, 0, -np.inf, -1e4, 7], [5, 1, np.inf, np.inf, -1, 7]])
    x0 = jnp.array([0, 0.5, 20, 100, -2, 7])
    points = np.asarray(Starts.of(257, Layout.of(x0)).points(Box(lower, upper), x0))
    assert_array_equal(points[0], x0)
    assert ((lower <= points) & (points <= upper)).all()
    assert_allclose(np.median(points, 0), [1, 1e-3, 20, 100, -100, 7], rtol=0.1)
    assert_allclose([points[:, 2].min(), points[:, 2].max()], [2, 200], rtol=0.05)
    assert points[:, 3].min() < -90 and points[:, 3].max() > 290


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"starts": 0}, "`starts` must be a whole number from 1"),
        ({"starts": 2.5}, "`starts` must be a whole number"),
        ({"starts": np.ones(2)}, "one more leading axis"),
        ({"starts": np.ones((0, 2))}, "one more leading axis"),
        ({"starts": {"a": np.ones((3, 2))}}, "one more leading axis"),
        ({"starts": 4, "callback": print}, "`callback` follows one run"),
    ],
)
def test_bad_input_is_refused(options, words, compilations):
    with pytest.raises(ValueError, match=words):
        jaxqn.minimize(wells, np.ones(2), **options)
    assert not compilations


def test_what_cannot_take_starts_says_so():
    for call in (jaxqn.init, jaxqn.root):
        with pytest.raises(TypeError, match="`starts`"):
            call(jnp.sin, 1.0, starts=4)
    with pytest.raises(ValueError, match="`starts`"):
        jaxqn.curve_fit_batch(tone, [1, 1], T, np.ones((2, 30)), shared=[True, False], starts=4)


def test_a_fit_has_the_error_bars_of_its_best_minimum(float32):
    fit = jaxqn.curve_fit(tone, [1, 1], T, y := heard(4.4), **TONES)
    near = jaxqn.curve_fit(tone, [2, 4.4], T, y)
    assert fit.success and 1 <= fit.hits < 16
    assert_allclose([fit.x, fit.standard_errors], [near.x, near.standard_errors], rtol=1e-4)


@pytest.mark.slow
def test_a_batch_of_fits(float32):
    rows = np.stack([heard(2.1), heard(np.nan), heard(5.2)])
    fits = jaxqn.curve_fit_batch(tone, [1, 1], T, rows, **TONES)
    assert fits.status.tolist() == [0, Status.NONFINITE_START, 0]
    assert_allclose(fits.x[::2, 1], [2.1, 5.2], atol=0.02)
    assert fits.hits[0] == jaxqn.curve_fit(tone, [1, 1], T, rows[0], **TONES).hits


@pytest.mark.slow
def test_the_derivative_is_the_winners():
    tilts = np.array([0.3, -0.2])
    best = lambda tilt: jaxqn.minimize(wells, 1.0, (tilt,), starts=8).x
    x, slopes = jax.jit(jax.vmap(jax.value_and_grad(best)))(tilts)
    assert_allclose(x, [floor(0.3), -floor(0.2)])
    assert_allclose(slopes, -1 / (12 * x**2 - 4))


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"gtol": 1e-7},
        {"method": "lbfgs", "history": True, "maxiter": 99},
        {"constraints": jaxqn.Constraint(lambda x, tilt: jnp.sum(x**2), upper=9)},
        {"lanes": 2},
    ],
    ids=lambda options: next(iter(options)),
)
def test_it_goes_with_other_options(options):
    options = options | {"starts": 12, "lower": -2, "upper": 2, "fixed": np.array([False, True])}
    one = jaxqn.minimize(wells, np.ones(2), (0.3,), **options)
    many = jaxqn.minimize_batch(wells, np.ones(2), (np.array([0.3, 0.5]),), (None, 0), **options)
    assert one.success and many.success.all() and one.hits > 1 and (many.hits > 1).all()
    assert_allclose([one.x, *many.x], [[floor(a), 1] for a in (0.3, 0.3, 0.5)], rtol=1e-6)


@pytest.mark.slow
def test_on_a_manifold_the_starts_lie_on_it():
    fun = lambda x: -jnp.sum(jnp.array([1, 2, 3]) * x**4)
    result = jaxqn.minimize(fun, np.eye(3)[0], manifold=jaxqn.manifolds.Sphere(3), starts=12)
    assert result.success and result.fun == pytest.approx(-3)


@pytest.mark.slow
def test_debug_nans_finds_nothing():
    with jax.debug_nans(True):
        result = jaxqn.minimize(wells, np.ones(1), starts=8, lower=-2, upper=2)
        fit = jaxqn.curve_fit(lambda k, t: jnp.sin(k * t), 1.0, T, np.sin(2 * T) + 0.01, starts=8)
    assert_allclose(result.x, floor(0.3), rtol=1e-6)
    assert fit.x == pytest.approx(2, abs=0.01)
