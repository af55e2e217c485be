"""Runs of every kind, and the archives that hold their pickles as some version wrote them.

`python -m tests.storage.samples NAME` writes an archive. Only public names may be used here, so
that any release can run this file.
"""

import json
import pickle
import sys
import zipfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxqn

ARCHIVES = Path(__file__).with_name("archives")
START = {"a": np.array([-1.2, 0.3]), "b": np.float64(1.0)}
TIMES = np.linspace(0, 4, 12)
COUNTS = 3 * np.exp(-0.7 * TIMES) + 0.05 * np.sin(7 * TIMES)


def valley(x):
    return 10 * (x["b"] - x["a"][0] ** 2) ** 2 + (1 - x["a"][0]) ** 2 + jnp.cosh(x["a"][1] - 2)


def valley_with_aux(x):
    return valley(x), {"twice": 2 * x["b"]}


def valley_gradient(x):
    return jax.grad(valley)(x)


def decay(p, t):
    return p["height"] * jnp.exp(-p["rate"] * t)


OPTIONS = {
    "dense": {},
    "lbfgs": {"method": jaxqn.LBFGS(3)},
    "two-loop": {"method": jaxqn.LBFGS(3, "two-loop", h0=0.1, search=jaxqn.Armijo()), "gtol": 1e-8},
    "bounded": {"upper": {"a": [0.5, 3], "b": None}, "history": "x", "maxiter": 80},
    "l1": {"method": jaxqn.OWLQN(0.5)},
    "manifold": {"manifold": {"a": jaxqn.manifolds.Sphere(2), "b": None}, "gtol": 1e-8},
    "trust-region": {"method": "sr1", "gtol": 1e-8, "jac": valley_gradient},
    "one-vector": {"method": jaxqn.OneVectorBFGS(4), "gtol": 1e-8, "has_aux": True},
    "fixed-step": {"method": jaxqn.DFP(search=jaxqn.FixedStep(0.5), h0=0.01), "maxiter": 6},
}


def problem(name):
    """The objective, start and options of a sample."""
    options = OPTIONS[name]
    start = {**START, "a": np.array([-0.6, 0.8])} if "manifold" in options else START
    return valley_with_aux if "has_aux" in options else valley, start, options


def mid_run(name):
    fun, start, options = problem(name)
    state = jaxqn.init(fun, start, **options)
    for _ in range(4):
        state = jaxqn.step(fun, state)
    return state


def solve_from(b, **more):
    return jaxqn.minimize(valley, {**START, "b": b}, gtol=1e-8, **more)


def fit(counts=COUNTS, **more):
    return jaxqn.curve_fit(decay, {"height": 1, "rate": 1}, TIMES, counts, **more)


def fits(**more):
    """A grid of fits: a good one, one with a NaN, one of constant data, and one masked out."""
    cube = np.array([[COUNTS, np.where(TIMES < 2, COUNTS, np.nan)], [0 * COUNTS, COUNTS]])
    mask = np.array([[True, True], [True, False]])
    start = {"height": 1, "rate": 1}
    return jaxqn.curve_fit_batch(decay, start, TIMES, cube, batch_dims=2, mask=mask, **more)


def saddle(x):
    return jnp.sum((x**2 - 50) ** 2)


def leaving_a_saddle(size):
    """After one iteration from a maximum, while the examination follows negative curvature."""
    state = jaxqn.init(saddle, np.where(np.arange(size) == 0, 0, 50**0.5), method="lbfgs")
    return jaxqn.step(saddle, state)


EXAMINED_SIZES = 2, 130  # on either side of the change from axes to Krylov directions


def disc():
    return {"disc": jaxqn.Constraint(lambda x: x["a"] @ x["a"] + x["b"] ** 2, upper=2)}


def after_the_second_release():
    import xarray

    state = jaxqn.init(valley, START, constraints=disc())
    for _ in range(4):
        state = jaxqn.step(valley, state)
    terms = lambda mean, waits: jnp.log(mean) + waits / mean
    robust = {"errors": "robust", "groups": np.arange(12) // 2, "lower": 1e-3}
    cube = xarray.DataArray([COUNTS, 2 * COUNTS], {"site": ["a", "b"], "t": TIMES})
    return {
        "result-constrained": jaxqn.minimize(valley, START, constraints=disc()),
        "state-constrained": state,
        "fit-likelihood": jaxqn.likelihood_fit(terms, 1.0, (COUNTS,), **robust),
        "fit-starts": fit(starts=8),
        "fits-labelled": jaxqn.curve_fit_batch(
            decay, {"height": 1, "rate": 1}, cube.t, cube, dims="t"
        ),
    }


def make():
    made = {"fit": fit(), "batch": jax.vmap(solve_from)(np.array([1.0, np.nan, 2.0]))}
    made |= {"fits": fits(), "fits-robust": fits(loss="huber", f_scale=0.1, lower=0)}
    made |= {f"state-examined-{size}": leaving_a_saddle(size) for size in EXAMINED_SIZES}
    for name in OPTIONS:
        fun, start, options = problem(name)
        made[f"result-{name}"] = jaxqn.minimize(fun, start, **options)
        made[f"state-{name}"] = mid_run(name)
    return made | (after_the_second_release() if hasattr(jaxqn, "Constraint") else {})


def contents(stored):
    """All that a user can read from a result, a fit or a state, by path."""
    if isinstance(stored, jaxqn.State):
        return contents(jaxqn.result(stored))
    result, shown = stored, {}
    if isinstance(stored, jaxqn.Fit):
        result = stored.result
        names = "covariance", "dof", "absolute_sigma", "standard_errors"
        shown = {name: getattr(stored, name) for name in names}
        shown |= {name: getattr(stored, name) for name in ("correlation", "chi_square")}
    names = "x fun jac gradient_norm success status nit nfev aux active history flat"
    shown |= {name: getattr(result, name) for name in names.split()}
    if result.hess_inv.shape[-1] < 100:  # to keep the archives small
        shown["hess_inv"] = result.hess_inv.todense()
    leaves = jax.tree.leaves_with_path(shown)
    return {jax.tree_util.keystr(path): np.asarray(leaf) for path, leaf in leaves}


def add(archive, sample, stored):
    held = {path: [a.dtype.name, a.tolist()] for path, a in contents(stored).items()}
    archive.writestr(f"{sample}.pickle", pickle.dumps(stored))
    archive.writestr(f"{sample}.json", json.dumps(held))


def write(name):
    ARCHIVES.mkdir(exist_ok=True)
    with (
        jax.enable_x64(True),
        zipfile.ZipFile(ARCHIVES / f"{name}.zip", "x", zipfile.ZIP_DEFLATED) as archive,
    ):
        for sample, stored in make().items():
            add(archive, sample, stored)


def read(path, sample):
    """A sample's pickle, and the contents that it had when it was written."""
    with zipfile.ZipFile(path) as archive:
        held = json.loads(archive.read(f"{sample}.json"))
        contents = {key: np.array(values, dtype) for key, (dtype, values) in held.items()}
        return archive.read(f"{sample}.pickle"), contents


if __name__ == "__main__":
    from tests.storage import samples  # so that the pickles do not name `__main__`

    samples.write(*sys.argv[1:])
