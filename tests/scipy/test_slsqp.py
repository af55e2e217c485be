"""The drop-in with constraints, beside SciPy's SLSQP."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, NonlinearConstraint, rosen

from jaxqn.scipy import minimize

BOUNDS = [(-2, 2), (0.1, None)]
FORMS = {
    "dicts": [
        {"type": "ineq", "fun": lambda x, most: most - x @ x, "args": (1,)},
        {"type": "eq", "fun": lambda x: x[0] - 2 * x[1], "jac": lambda x: [1, -2]},
    ],
    "linear": LinearConstraint([[1, 2], [1, -1]], [-np.inf, -3], [1, 3]),
    "nonlinear": NonlinearConstraint(lambda x: [x @ x, x[0]], [0.2, -np.inf], [1, 5], "3-point"),
    "with JAX": NonlinearConstraint(lambda x: jnp.sin(x), -np.inf, 0.5),
}


@pytest.mark.parametrize("form", FORMS)
def test_it_ends_where_slsqp_does(form):
    given = {"bounds": BOUNDS, "constraints": FORMS[form]}
    ours = minimize(rosen, [0.5, 0.5], **given)
    theirs = scipy.optimize.minimize(rosen, [0.5, 0.5], method="SLSQP", tol=1e-13, **given)
    assert ours.success and ours.status == 0
    assert_allclose(ours.x, theirs.x, atol=1e-5)
    assert_allclose(ours.multipliers, getattr(theirs, "multipliers", ours.multipliers), atol=1e-3)


def test_endings():
    apart = LinearConstraint([[1, 1], [1, 1]], [2, -np.inf], [np.inf, 1])
    assert minimize(rosen, [0, 1], bounds=BOUNDS, constraints=apart).status == 4
    given, seen = {"bounds": BOUNDS, "constraints": FORMS["linear"]}, []
    short = minimize(rosen, [0, 1], options={"maxiter": 2}, callback=seen.append, **given)
    assert (short.status, short.nit, len(seen)) == (9, 2, 2) and not short.success


def test_a_feasible_start_on_a_bound_is_no_success_by_itself():
    given = {"bounds": BOUNDS, "constraints": FORMS["linear"], "options": {"maxiter": 0}}
    assert minimize(rosen, [0, 0.1], **given).status == 9


@pytest.mark.parametrize("most", [2, 4])
def test_with_all_variables_fixed_the_constraints_decide(most):
    total = scipy.optimize.LinearConstraint([[1, 1]], ub=most, keep_feasible=True)
    with pytest.warns(scipy.optimize.OptimizeWarning, match="keep_feasible"):
        result = minimize(np.sum, [0, 0], bounds=[(1, 1), (2, 2)], constraints=total)
    assert (result.success, result.fun, result.nfev) == (most == 4, 3, 1)
