"""Fits with many minima, each with the bounds that a user would give and a poor start."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

T = np.linspace(0, 10, 100)
UNEVEN = np.sort(np.random.default_rng(0).uniform(0, 10, 100))
LOGARITHMIC = np.geomspace(1e-3, 1e2, 100)


class Multimodal(NamedTuple):
    model: Callable[..., Any]  # of p, x and NumPy or JAX. Without an x, minus the log-density
    x: np.ndarray | None
    truths: list[tuple[float, float]]  # the range from which each parameter is drawn
    bounds: list[tuple[float, float]]
    noise: float = 0.1

    def data(self, seed: int) -> tuple[np.ndarray, np.ndarray]:
        """The true parameters and the observations."""
        rng = np.random.default_rng(seed)
        p = rng.uniform(*np.transpose(self.truths))
        if self.x is None:
            which = rng.choice(3, 300, p=p[6:] / p[6:].sum())
            return p, rng.normal(p[:3][which], p[3:6][which])
        return p, self.model(p, self.x, np) + rng.normal(0, self.noise, self.x.size)

    def value(self, p: np.ndarray, y: np.ndarray) -> float:
        if self.x is None:
            return self.model(p, y, np).sum()
        return np.sum((self.model(p, self.x, np) - y) ** 2)


def _sine(p: Any, t: Any, xp: Any = jnp) -> Any:
    return p[0] * xp.sin(p[1] * t + p[2])


def _ring_down(p: Any, t: Any, xp: Any = jnp) -> Any:
    return _sine(p, t, xp) * xp.exp(-p[3] * t)


def _two_tones(p: Any, t: Any, xp: Any = jnp) -> Any:
    return _sine(p, t, xp) + _sine(p[3:], t, xp)


def _gaussians(p: Any, t: Any, xp: Any = jnp) -> Any:
    height, centre, width = p.reshape(3, -1, 1)
    return xp.sum(height * xp.exp(-(((t - centre) / width) ** 2) / 2), axis=0)


def _lorentzians(p: Any, t: Any, xp: Any = jnp) -> Any:
    height, centre, width = p.reshape(3, -1, 1)
    return xp.sum(height / (1 + ((t - centre) / width) ** 2), axis=0)


def _decays(p: Any, t: Any, xp: Any = jnp) -> Any:
    height, time = p.reshape(2, -1, 1)
    return xp.sum(height * xp.exp(-t / time), axis=0)


def _mixture(p: Any, y: Any, xp: Any = jnp) -> Any:
    centre, width, weight = p.reshape(3, -1, 1)
    logs = xp.log(weight / weight.sum() / width) - ((y - centre) / width) ** 2 / 2
    top = logs.max(0)
    return -top - xp.log(xp.exp(logs - top).sum(0))


_TONE, _ANY_TONE = [(1, 2), (1, 7), (-3, 3)], [(0, 5), (0.5, 8), (-7, 7)]
_peaks = lambda count: [(0, 5)] * count + [(0, 10)] * count + [(0.05, 3)] * count
PROBLEMS = {
    "a sine": Multimodal(_sine, T, _TONE, _ANY_TONE, 0.3),
    "a sine, unevenly sampled": Multimodal(
        _sine, UNEVEN, [(1, 2), (1, 14), (-3, 3)], [(0, 5), (0.5, 15), (-7, 7)], 0.3
    ),
    "a ring-down": Multimodal(_ring_down, T, [*_TONE, (0.1, 0.4)], [*_ANY_TONE, (0, 2)]),
    "two tones": Multimodal(_two_tones, T, _TONE * 2, _ANY_TONE * 2, 0.3),
    "a narrow line": Multimodal(_gaussians, T, [(1, 2), (1, 9), (0.1, 0.15)], _peaks(1)),
    "two overlapping peaks": Multimodal(
        _lorentzians, T, [(1, 3)] * 2 + [(4, 5), (5.3, 6)] + [(0.2, 0.5)] * 2, _peaks(2), 0.05
    ),
    "three peaks": Multimodal(
        _gaussians, T, [(1, 3)] * 3 + [(2, 3), (3.5, 5), (6, 8)] + [(0.2, 0.6)] * 3, _peaks(3), 0.05
    ),
    "two decays": Multimodal(
        _decays, T, [(1, 3)] * 2 + [(0.2, 0.6), (2, 5)], [(0, 10)] * 2 + [(1e-3, 1e3)] * 2, 0.02
    ),
    "three decays": Multimodal(
        _decays,
        LOGARITHMIC,
        [(1, 3)] * 3 + [(0.01, 0.03), (0.2, 0.6), (5, 20)],
        [(0, 10)] * 3 + [(1e-4, 1e3)] * 3,
        0.02,
    ),
    "a mixture of three": Multimodal(
        _mixture,
        None,
        [(1, 2), (4, 5), (7, 9)] + [(0.3, 0.7)] * 3 + [(1, 3)] * 3,
        [(0, 10)] * 3 + [(0.2, 3)] * 3 + [(0.1, 5)] * 3,
    ),
}
