"""Derivatives and multipliers of constrained solutions, beside differences of those solutions."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxqn
from bench.manual import table

_SIZES, _SEEDS = (3, 4, 6, 10, 20), 10
_STEP, _TOLERANCE = 1e-4, 1e-3


def _problem(size: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
    normal = lambda *shape: rng.normal(size=shape)
    data = {"factor": normal(size, size) / size**0.5, "centre": normal(size)}
    data |= {"rows": normal(3, size), "floor": -rng.uniform(0.2, 1, size)}
    return data | {"limits": np.array([0.1, size / 4, 0.3, 0.3]) * rng.uniform(0.5, 1, 4)}


def _solved(data: dict) -> dict:
    """A nonconvex objective, with a curved equality, a ball, two half-spaces and bounds."""
    rows, limits = data["rows"], data["limits"]
    fun = lambda x: jnp.sum((data["factor"] @ x) ** 2 + (x - data["centre"]) ** 2 + jnp.cos(2 * x))
    constraints = [
        jaxqn.Constraint(lambda x: rows[:1] @ jnp.tanh(x), limits[0], limits[0]),
        jaxqn.Constraint(lambda x: jnp.append(x @ x, rows[1:] @ x), upper=limits[1:]),
    ]
    start = jnp.zeros_like(data["centre"])
    result = jaxqn.minimize(fun, start, lower=data["floor"], constraints=constraints)
    return {"x": result.x, "fun": result.fun, "multipliers": jnp.hstack(result.multipliers)}


_with_tangent = jax.jit(lambda data, change: jax.jvp(_solved, (data,), (change,)))


def _differences(data: dict, change: dict) -> dict:
    moved = lambda step: jax.tree.map(lambda a, b: a + step * b, data, change)
    ends = (_with_tangent(moved(step), change)[0] for step in (_STEP, -_STEP))
    return jax.tree.map(lambda a, b: (a - b) / (2 * _STEP), *ends)


def _errors(size: int, seed: int) -> dict[str, float]:
    data = _problem(size, rng := np.random.default_rng([size, seed]))
    change = {name: rng.normal(size=part.shape) for name, part in data.items()}
    (solution, tangent), expected = _with_tangent(data, change), _differences(data, change)
    pairs = {f"derivative of `{name}`": (tangent[name], expected[name]) for name in tangent}
    zeros = jax.tree.map(np.zeros_like, data)
    by_limits = [_differences(data, zeros | {"limits": one})["fun"] for one in np.eye(4)]
    pairs["`multipliers`"] = solution["multipliers"], np.array(by_limits)
    error = lambda found, true: float(np.max(np.abs(found - true)) / max(1, np.max(np.abs(true))))
    return {name: error(*pair) for name, pair in pairs.items()}


def _row(name: str, errors: np.ndarray) -> tuple:
    counts = (errors <= _TOLERANCE).sum(), np.isnan(errors).sum(), (errors > _TOLERANCE).sum()
    return name, *counts, f"{np.nanmax(errors):.0e}"


def run() -> None:
    found = [_errors(size, seed) for size in _SIZES for seed in range(_SEEDS)]
    rows = (_row(name, np.array([each[name] for each in found])) for name in found[0])
    table("Constrained derivatives", ("", "agree", "NaN", "wrong", "largest error"), rows)
