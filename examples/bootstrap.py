"""Fit a logistic regression to real data, check it, and refit it 2,000 times in one call.

The data is the Wisconsin Diagnostic Breast Cancer set (Wolberg, Street and Mangasarian), as
shipped with scikit-learn.
"""

import time

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import LogisticRegression

import jaxqn

REFITS = 2_000


def loss(params, features, signs, counts):
    """scikit-learn's default model, with each row counted as often as it was drawn."""
    margins = signs * (features @ params["weights"] + params["intercept"])
    return counts @ jnp.logaddexp(0, -margins) + 0.5 * jnp.sum(params["weights"] ** 2)


def main():
    data = load_breast_cancer()
    features = (data.data - data.data.mean(0)) / data.data.std(0)
    signs, (rows, columns) = 2.0 * data.target - 1, features.shape

    start = {"weights": jnp.zeros(columns), "intercept": 0.0}
    fit = jaxqn.minimize(loss, start, (features, signs, jnp.ones(rows)))
    print(fit)

    reference = LogisticRegression(solver="newton-cholesky", tol=1e-12).fit(features, signs)
    gap = np.abs(fit.x["weights"] - reference.coef_[0]).max()
    print(f"\nLargest difference from scikit-learn's coefficients: {gap:.1e}")
    if not (fit.success and gap < 1e-3):
        raise SystemExit("The fits disagree.")

    def refit(counts):
        return jaxqn.minimize(loss, fit.x, (features, signs, counts), gtol=1e-3, warm_start=fit)

    draws = np.random.default_rng(0).multinomial(rows, np.full(rows, 1 / rows), REFITS)
    draws = jnp.asarray(draws, float)
    began = time.perf_counter()
    refit_all = jax.jit(jax.vmap(refit)).lower(draws).compile()
    compiled = time.perf_counter()
    refits = jax.block_until_ready(refit_all(draws))
    seconds = time.perf_counter() - compiled
    print(f"\n{refits}")
    print(f"Compiled in {compiled - began:.1f} s. {REFITS:,} refits took {seconds:.2f} s.\n")

    low, high = np.percentile(refits.x["weights"][refits.success], [2.5, 97.5], axis=0)
    print(f"{'The ten largest coefficients':<30} estimate   95% bootstrap interval")
    for k in np.argsort(-np.abs(fit.x["weights"]))[:10]:
        name, weight = data.feature_names[k], fit.x["weights"][k]
        print(f"{name:<30} {weight:8.3f}   [{low[k]:6.3f}, {high[k]:6.3f}]")


if __name__ == "__main__":
    main()
