"""Bad input is refused at once, by name."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxqn
from jaxqn.solve import methods
from tests.problems import rosenbrock

X = np.zeros(3)


@pytest.mark.parametrize(
    ("call", "named"),
    [
        ({"fun": lambda x: x}, "`fun`.*shape"),
        ({"fun": lambda x: 1j * x[0]}, "`fun`.*complex"),
        ({"fun": lambda x: (x[0], x)}, "has_aux"),
        ({"fun": lambda x: None}, "`fun`"),
        ({"fun": 3}, "`fun`"),
        ({"has_aux": True}, "has_aux"),
        ({"x0": []}, "`x0` is empty"),
        ({"x0": np.zeros(0)}, "`x0` is empty"),
        ({"x0": {"a": "one"}}, r"`x0\['a'\]`"),
        ({"x0": np.array([True])}, "`x0`"),
        ({"method": "simplex"}, "`method`.*'lbfgs'"),
        ({"method": jaxqn.BFGS}, "`method`"),
        ({"jac": lambda x: x[:2]}, "`jac`"),
        ({"jac": lambda x: {"x": x}}, "`jac`"),
        ({"jac": "2-point"}, "`jac`"),
        ({"jac": True}, "jac=True"),
        ({"gtol": -1}, "`gtol`"),
        ({"gtol": np.nan}, "`gtol`"),
        ({"gtol": np.ones(3)}, "`gtol`"),
        ({"maxiter": 2.5}, "`maxiter`"),
        ({"maxfun": 0}, "`maxfun`"),
        ({"history": "all"}, "`history`"),
        ({"x0": np.zeros(10**6), "history": "x"}, "`history`.*`maxiter`"),
        ({"callback": 1}, "`callback`"),
        ({"warm_start": X}, "`warm_start`"),
        ({"lanes": 0}, "`lanes`"),
        ({"x0": np.zeros(10**5), "method": "bfgs"}, "2 GiB.*L-BFGS"),
        ({"method": jaxqn.BFGS(h0=np.ones(4))}, "`h0`"),
        ({"method": jaxqn.BFGS(h0=np.diag([1.0, -1, 1]))}, "`h0`.*positive"),
        ({"method": jaxqn.LBFGS(h0=lambda v: v[:1])}, "`h0`"),
    ],
)
def test_bad_calls(call, named, compilations):
    with pytest.raises((TypeError, ValueError), match=named):
        jaxqn.minimize(**{"fun": rosenbrock, "x0": X, **call})
    assert not compilations


@pytest.mark.parametrize(
    ("build", "named"),
    [
        (lambda: jaxqn.StrongWolfe(0.9, 0.1), "0 < c1 < c2 < 1"),
        (lambda: jaxqn.StrongWolfe(c2=1), "c2=1"),
        (lambda: jaxqn.LBFGS(memory=0), "`memory`"),
        (lambda: jaxqn.LBFGS(form="dense"), "`form`"),
        (lambda: jaxqn.BFGS(search="wolfe"), "`search`"),
        (lambda: jaxqn.BFGS(h0=-1.0), "`h0`"),
    ],
)
def test_bad_objects(build, named):
    with pytest.raises((TypeError, ValueError), match=named):
        build()


def test_warm_start_must_fit():
    earlier = jaxqn.minimize(rosenbrock, X, method="lbfgs")
    with pytest.raises(ValueError, match=r"`warm_start`.*\[3\].*\[4\]"):
        jaxqn.minimize(rosenbrock, jnp.zeros(4), warm_start=earlier)
    with pytest.raises(ValueError, match=r"`warm_start`.*method"):
        jaxqn.minimize(rosenbrock, X, method="bfgs", warm_start=earlier)
    assert jaxqn.minimize(rosenbrock, X, warm_start=earlier).success


@pytest.mark.parametrize("name", ["L-BFGS-B", "l_bfgs", "LBFGS"])
def test_names_are_forgiving(name):
    assert methods.resolve(name, 3) == jaxqn.LBFGS()
