"""Derived quantities beside lmfit, and likelihoods and robust errors beside statsmodels."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import statsmodels.api as sm
from jax.scipy.special import gammaln, log_ndtr

import jaxqn
from bench.manual import table

_X, _REPEATS = np.linspace(0, 6, 40), 4000


class Curve(NamedTuple):
    formula: Callable[..., Any]  # of x, the parameters by name, and NumPy or JAX
    truth: dict[str, float]
    quantity: str  # as lmfit's `expr`, which is also Python
    noise: float

    def model(self, p: dict, x: Any) -> Any:
        return self.formula(x, jnp, **p)

    def derived(self, p: dict) -> Any:
        return eval(self.quantity, {"log": jnp.log}, p)

    def data(self, count: int) -> np.ndarray:
        noise = np.random.default_rng(0).normal(0, self.noise, (count, _X.size))
        return self.formula(_X, np, **self.truth) + noise


CURVES = {
    "a decay's half-life": Curve(
        lambda x, xp, a, k, b: a * xp.exp(-k * x) + b, {"a": 5, "k": 0.8, "b": 1}, "log(2) / k", 0.1
    ),
    "a peak's area": Curve(
        lambda x, xp, a, c, w: a * xp.exp(-(((x - c) / w) ** 2) / 2),
        {"a": 4, "c": 3, "w": 0.7},
        "2.5066 * a * w",
        0.2,
    ),
    "an enzyme's efficiency": Curve(
        lambda x, xp, v, k: v * x / (k + x), {"v": 10, "k": 1.5}, "v / k", 0.3
    ),
}


def _gap(ours: Any, theirs: Any) -> float:
    return float(np.max(np.abs(np.asarray(ours) / np.asarray(theirs) - 1)))


def _beside_lmfit(curve: Curve, y: np.ndarray) -> tuple[float, float, float]:
    import lmfit

    parameters = lmfit.create_params(**curve.truth, derived={"expr": curve.quantity})
    peer = lmfit.Model(curve.formula, ["x", "xp"]).fit(y, parameters, x=_X, xp=np)
    fit = jaxqn.curve_fit(curve.model, curve.truth, _X, y)
    centre, _, high = fit.predict(curve.model, _X[1:])
    return (
        _gap(
            fit.derive(curve.derived), [peer.params["derived"].value, peer.params["derived"].stderr]
        ),
        _gap(high - centre, peer.eval_uncertainty(x=_X[1:], sigma=0.95)),
        _gap([fit.aic, fit.bic], [peer.aic, peer.bic]),
    )


def coverage(curve: Curve, count: int = _REPEATS) -> tuple[float, float]:
    """Of the 95% intervals of the quantity, and of the band as a mean over x."""
    fits = jaxqn.curve_fit_batch(curve.model, curve.truth, _X, curve.data(count))
    (value, error), (_, low, high) = fits.derive(curve.derived), fits.predict(curve.model, _X[1:])
    true = curve.model(curve.truth, _X[1:])
    covered = np.abs(value - curve.derived(curve.truth)) <= fits.multiplier() * error
    return float(covered.mean()), float(((low <= true) & (true <= high)).mean())


def _derived() -> Iterator[tuple]:
    for name, curve in CURVES.items():
        gaps = np.max([_beside_lmfit(curve, y) for y in curve.data(10)], axis=0)
        yield name, *(f"{gap:.0e}" for gap in gaps), *(f"{c:.1%}" for c in coverage(curve))


def _logit(w: Any, X: Any, y: Any) -> Any:
    return jnp.logaddexp(0, X @ w) - y * (X @ w)


def _probit(w: Any, X: Any, y: Any) -> Any:
    return -log_ndtr((2 * y - 1) * (X @ w))


def _poisson(w: Any, X: Any, y: Any) -> Any:
    return jnp.exp(X @ w) - y * (X @ w) + gammaln(y + 1)


def _table(name: str) -> Any:
    return getattr(sm.datasets, name).load_pandas().data


def _regression(name: str, y: Callable, columns: list[str], groups: Callable) -> tuple:
    data = _table(name)
    return sm.add_constant(data[columns]).to_numpy(), np.asarray(y(data), float), groups(data)


# For each data set: statsmodels' class, the terms or None for least squares, and X, y and groups.
REGRESSIONS: dict[str, tuple] = {
    "spector, logit": (
        sm.Logit,
        _logit,
        lambda d: d.GRADE,
        ["GPA", "TUCE", "PSI"],
        lambda d: d.TUCE,
    ),
    "fair, probit": (
        sm.Probit,
        _probit,
        lambda d: d.affairs > 0,
        ["rate_marriage", "age", "yrs_married", "religious"],
        lambda d: 10 * d.occupation + d.occupation_husb,
    ),
    "randhie, Poisson": (
        sm.Poisson,
        _poisson,
        lambda d: d.mdvis,
        ["lncoins", "idp", "lpi", "physlm", "disea"],
        lambda d: d.index // 5,
    ),
    "anes96, logit": (
        sm.Logit,
        _logit,
        lambda d: d.vote,
        ["selfLR", "age", "educ"],
        lambda d: d.income,
    ),
    "grunfeld, least squares": (
        sm.OLS,
        None,
        lambda d: d.invest,
        ["value", "capital"],
        lambda d: d.firm,
    ),
}


def gaps_to_statsmodels(name: str) -> dict[str, float]:
    """The largest relative difference in each figure."""
    kind, terms, *how = REGRESSIONS[name]
    X, y, groups = _regression(name.split(",")[0], *how)
    start, codes = np.zeros(X.shape[1]), np.unique(groups, return_inverse=True)[1]
    if terms is None:
        fit = lambda **options: jaxqn.curve_fit(lambda w, X: X @ w, start, X, y, **options)
    else:
        fit = lambda **options: jaxqn.likelihood_fit(terms, start, (X, y), **options)
    peer = lambda **options: kind(y, X).fit(**options, **({"disp": False} if terms else {}))
    ours, theirs = fit(), peer()
    clustered = peer(cov_type="cluster", cov_kwds={"groups": codes})
    # For least squares, lmfit's criteria lack a constant that statsmodels' have.
    constant = 0 if terms else len(y) * (1 + np.log(2 * np.pi))
    return {
        "estimates": _gap(ours.x, theirs.params),
        "classical": _gap(ours.standard_errors, theirs.bse),
        "robust": _gap(fit(errors="robust").standard_errors, peer(cov_type="HC1").bse),
        "clustered": _gap(fit(errors="robust", groups=groups).standard_errors, clustered.bse),
        "AIC and BIC": _gap([ours.aic + constant, ours.bic + constant], [theirs.aic, theirs.bic]),
    }


def run() -> None:
    header = "", "quantity and its error", "band", "AIC and BIC", "intervals cover", "bands cover"
    table("Derived quantities", header, _derived())
    rows = []
    for name in REGRESSIONS:
        wide = gaps_to_statsmodels(name)
        with jax.enable_x64(False):
            narrow = gaps_to_statsmodels(name)
        rows.append((name, *(f"{wide[key]:.0e}; {narrow[key]:.0e}" for key in wide)))
    table("Beside statsmodels", ("", *wide), rows)
