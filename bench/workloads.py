"""The problems on which speed is measured. All data comes from a seed."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np


class Workload(NamedTuple):
    fun: Callable[..., jax.Array]
    x0: Any  # in a batch, this and every argument lead with the batch axis
    args: tuple
    gtol: float
    box: tuple | None = None


def _workload(fun: Callable, x0: Any, args: tuple, gtol: float, dtype: str = "float64") -> Workload:
    return Workload(fun, jnp.asarray(x0, dtype), tuple(jnp.asarray(a, dtype) for a in args), gtol)


def rosenbrock(x: jax.Array) -> jax.Array:
    head, tail = x[:-1], x[1:]
    return jnp.sum(100 * (tail - head**2) ** 2 + (1 - head) ** 2)


PEAK_GRID = np.linspace(-4, 4, 64, dtype="float32")


def peak(p: Any, t: Any, xp: Any = jnp) -> Any:
    """Height, centre, log of the width, and background."""
    distance = (t - p[1]) * xp.exp(-p[2])
    return p[0] * xp.exp(-0.5 * distance**2) + p[3]


def peaks(batch: int = 20_000, seed: int = 0) -> Workload:
    """A noisy Gaussian peak on a background, in float32."""
    rng = np.random.default_rng(seed)
    truth = rng.uniform([1, -1, 0.5, 0], [3, 1, 1.5, 0.5], (batch, 4)).T[..., None]
    truth[2] = np.log(truth[2])
    data = peak(truth, PEAK_GRID, np) + rng.normal(0, 0.1, (batch, 64))
    starts = np.broadcast_to([1, 0, 0, 0], (batch, 4))
    return _workload(
        lambda p, y: jnp.mean((peak(p, PEAK_GRID) - y) ** 2), starts, (data,), 1e-4, "float32"
    )


_TIMES = np.geomspace(0.02, 5, 32)


def _two_decays(p: Any, t: Any, xp: Any = jnp) -> Any:
    return p[0] * xp.exp(-p[1] * t) + p[2] * xp.exp(-p[3] * t)


def _random_decays(batch: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The true parameters, and the noise at the `_TIMES`."""
    rng = np.random.default_rng(seed)
    truth = rng.uniform([0.05, 0.2, 0.05, 1], [1, 1, 1, 8], (batch, 4))
    return truth, rng.normal(0, 0.02, (batch, _TIMES.size))


def decays(batch: int = 10_000, seed: int = 0) -> Workload:
    """A sum of two exponentials. A few of these fits are nearly degenerate, and slow."""
    truth, noise = _random_decays(batch, seed)
    data = _two_decays(truth.T[..., None], _TIMES, np) + noise
    starts = np.broadcast_to(np.log([0.5, 0.5, 0.5, 4]), (batch, 4))
    misfit = lambda logs, y: jnp.sum((_two_decays(jnp.exp(logs), _TIMES) - y) ** 2)
    return _workload(misfit, starts, (data,), 1e-7)


def multistart(batch: int = 10_000, seed: int = 0) -> Workload:
    """Rosenbrock's function of 8 variables from random starts: nearly all solver, no objective."""
    return _workload(rosenbrock, np.random.default_rng(seed).uniform(-2, 2, (batch, 8)), (), 1e-6)


def logits(batch: int = 2_000, seed: int = 0) -> Workload:
    """Ridge logistic regressions on 200 rows of 16 unevenly scaled features."""
    rng = np.random.default_rng(seed)
    design = rng.normal(size=(batch, 200, 16)) * rng.lognormal(0, 0.7, (batch, 1, 16))
    margins = (design @ rng.normal(0, 0.5, (batch, 16, 1)))[..., 0]
    signs = np.sign(margins + rng.logistic(size=(batch, 200)))

    def loss(w: jax.Array, design: jax.Array, signs: jax.Array) -> jax.Array:
        return jnp.logaddexp(0, -signs * (design @ w)).mean() + 5e-4 * w @ w

    return _workload(loss, np.zeros((batch, 16)), (design, signs), 1e-6)


def _springs(x: jax.Array, anchors: jax.Array) -> jax.Array:
    gaps = x[1:] - x[:-1]
    return jnp.sum(25 * gaps**2 + gaps**4) + 0.5 * jnp.sum((x - anchors) ** 2)


def chain(n: int = 1_000_000, seed: int = 0) -> Workload:
    """One large problem with a cheap gradient: beads tied to anchors and to each other."""
    return _workload(_springs, np.zeros(n), (np.random.default_rng(seed).normal(size=n),), 1e-4)


def boxed_chain(n: int = 200_000, seed: int = 0) -> Workload:
    """`chain` between walls that many beads end on."""
    return chain(n, seed)._replace(box=(-0.1, 0.2))


def _membrane(u: jax.Array, load: jax.Array) -> jax.Array:
    slopes = (jnp.diff(jnp.pad(u, 1), axis=axis) for axis in (0, 1))
    return sum(jnp.sum(slope**2) for slope in slopes) / 2 - jnp.sum(load * u)


def laplacian(load: np.ndarray) -> Workload:
    """Poisson's equation on a grid: ill-conditioned, with every variable in one unit."""
    return _workload(_membrane, np.zeros_like(load), (load,), 1e-6)


def raw_columns(n: int = 600, seed: int = 0) -> Workload:
    """Linear least squares on columns whose units span six decades."""
    rng = np.random.default_rng(seed)
    design = rng.normal(size=(2 * n, n)) / (2 * n) ** 0.5
    y = design @ rng.normal(size=n) + rng.normal(0, 0.1, 2 * n)
    args = design * 10 ** rng.uniform(-3, 3, n), y
    return _workload(lambda w, A, y: jnp.sum((A @ w - y) ** 2), np.zeros(n), args, 1e-4)


def spot(p: Any, pixels: Any, xp: Any = jnp) -> Any:
    """A round Gaussian: height, row, column, width and background."""
    height, row, column, width, background = p
    distances = (pixels[0] - row) ** 2 + (pixels[1] - column) ** 2
    return background + height * xp.exp(-distances / (2 * width**2))


class Spots(NamedTuple):
    """The arguments of a fit of `spot`, in float32."""

    starts: np.ndarray  # each within 10% of the truth
    pixels: np.ndarray
    counts: np.ndarray


def spots(side: int = 9, batch: int = 20_000, seed: int = 0) -> Spots:
    """Photon counts of single emitters, each near the middle of its own square of pixels."""
    rng, pixels = np.random.default_rng(seed), np.indices((side, side), "float32")
    places = rng.uniform(-0.7, 0.7, (2, batch)) + (side - 1) / 2
    widths = side * rng.uniform(0.15, 0.22, batch)
    truth = np.stack([rng.uniform(200, 600, batch), *places, widths, rng.uniform(5, 20, batch)])
    counts = rng.poisson(spot(truth[..., None, None], pixels, np))
    starts = truth.T * rng.uniform(0.9, 1.1, (batch, 5))
    return Spots(starts.astype("float32"), pixels, counts.astype("float32"))


class Curves(NamedTuple):
    """A batch of fits in float32, all from one start. The model takes NumPy or JAX."""

    model: Callable[..., Any]
    start: np.ndarray
    x: np.ndarray
    y: np.ndarray
    truth: np.ndarray
    bounds: tuple = (-np.inf, np.inf)

    @classmethod
    def of(cls, model: Callable, start: Any, x: Any, truth: Any, noise: Any) -> "Curves":
        y = np.array([model(p, x, np) for p in truth]) + noise
        return cls(model, *(np.asarray(part, "float32") for part in (start, x, y)), truth)


def hard_decays(batch: int = 10_000, seed: int = 0) -> Curves:
    """The curves of `decays`, within bounds and from a poor start. Some are nearly degenerate."""
    curves = Curves.of(_two_decays, [3, 0.05, 3, 20], _TIMES, *_random_decays(batch, seed))
    return curves._replace(bounds=(0, 100))


def _lines(p: Any, x: Any, xp: Any = jnp) -> Any:
    """Gaussians, each with a height, a centre and a width, and then a polynomial background."""
    count = len(p) // 3
    total = sum(c * x**k for k, c in enumerate(p[3 * count :]))
    for height, centre, width in p[: 3 * count].reshape(count, 3):
        total += height * xp.exp(-(((x - centre) / width) ** 2) / 2)
    return total


def spectra(size: int, points: int, batch: int = 2_000, seed: int = 0) -> Curves:
    """Overlapping lines with `size` parameters. The start has their usual places and widths."""
    rng, x, count = np.random.default_rng(seed), np.linspace(0, 1, points), size // 3
    lines = [(1, (k + 1) / (count + 1), 0.25 / (count + 1)) for k in range(count)]
    start = np.append(lines, np.zeros(size % 3))
    spread = np.append([(0.5, 0.7 * width, 0.3 * width) for *_, width in lines], [0.3] * (size % 3))
    truth = start + spread * rng.uniform(-1, 1, (batch, size))
    return Curves.of(_lines, start, x, truth, rng.normal(0, 0.05, (batch, points)))


def reprojection(x: dict, camera: Any, point: Any, pixels: Any, xp: Any = jnp) -> Any:
    """How far from its `pixels` each `camera` sees its `point`. A turn is a Cayley vector."""
    axis, place = x["turns"][camera], x["points"][point]
    sideways = xp.cross(axis, place)
    turned = place + 2 * (sideways + xp.cross(axis, sideways)) / (1 + (axis * axis).sum(1)[:, None])
    seen = turned + x["shifts"][camera]
    return 500 * seen[:, :2] / seen[:, 2:] - pixels


def bundle(cameras: int = 12, points: int = 500, seed: int = 0) -> tuple[dict, tuple]:
    """The start and the `args` of a bundle adjustment, in which five cameras see each point."""
    rng, point = np.random.default_rng(seed), np.arange(5 * points) // 5
    camera = rng.random((points, cameras)).argsort()[:, :5].ravel()
    truth = {"turns": rng.normal(0, 0.3, (cameras, 3))}
    truth["shifts"] = rng.normal([0, 0, 10], 1, (cameras, 3))
    truth["points"] = rng.uniform(-2, 2, (points, 3))
    pixels = rng.normal(reprojection(truth, camera, point, 0, np), 0.5)
    return {name: rng.normal(part, 0.05) for name, part in truth.items()}, (camera, point, pixels)


RATES = np.array([0.4, 2.5])


def two_decays(p: dict, t: Any) -> Any:
    return (p["heights"] * jnp.exp(-t[:, None] * p["rates"])).sum(1)


def lifetimes(pixels: int = 10_000, seed: int = 0) -> tuple[dict, np.ndarray, np.ndarray]:
    """The start, the times and the signal of `two_decays`, whose `RATES` all pixels share."""
    rng, t = np.random.default_rng(seed), np.linspace(0, 8, 64, dtype="float32")
    signal = rng.normal(rng.uniform(10, 100, (pixels, 2)) @ np.exp(-np.outer(RATES, t)))
    return {"heights": np.full(2, 50.0), "rates": np.array([0.2, 5.0])}, t, signal.astype("float32")


def edited(function: Callable, index: Callable[[], int]) -> Callable:
    """The same values by another program, as after an edit of the model."""
    k = index()
    return lambda x, *args: function(x, *args) + 0 * jnp.tanh(x[k % 4]) ** (2 + k // 4)


BATCHES = (peaks, decays, multistart, logits)


def portfolios(count: int = 1_000, seed: int = 0) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mean returns of 8 assets, their covariance, and a cap on the variance, for each problem.

    The best return is sought for weights from 0 to 0.4 that sum to one.
    """
    rng = np.random.default_rng(seed)
    factors = rng.normal(0, 0.1, (count, 8, 3))
    own = rng.uniform(0.01, 0.04, (count, 8, 1))
    covariance = np.einsum("bik,bjk->bij", factors, factors) + own * np.eye(8)
    return rng.uniform(0.02, 0.15, (count, 8)), covariance, 1.2 * covariance.mean((1, 2))


def entropy(size: int = 100_000, moments: int = 10, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """A matrix A, and the x that has the least Σ x log x among all with the same A x."""
    rng = np.random.default_rng(seed)
    matrix = np.insert(rng.standard_normal((moments - 1, size)), 0, 1, axis=0)
    return matrix, np.exp(rng.normal(0, 0.2, moments) @ matrix)
