"""The problems of Moré, Garbow and Hillstrom (1981): its 35 sums of squares, and its 14 systems.

The systems come in the sizes of MINPACK's own tests.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np


class Problem(NamedTuple):
    name: str
    residuals: Callable[[Any], Any]
    start: np.ndarray
    least: float = 0.0

    def from_far(self, factor: int) -> np.ndarray:
        """As in MINPACK's tests, a start of zeros becomes one of that factor."""
        if factor == 1 or self.start.any():
            return factor * self.start
        return np.full_like(self.start, factor)


def _numbers(text: str) -> np.ndarray:
    return np.array(text.split(), float)


def _count(m: int) -> np.ndarray:
    return np.arange(1.0, m + 1)


def rosenbrock(x: Any) -> Any:
    return jnp.concatenate([10 * (x[1::2] - x[::2] ** 2), 1 - x[::2]])


def freudenstein_roth(x: Any) -> Any:
    a, b = x
    return jnp.stack([a - 13 + ((5 - b) * b - 2) * b, a - 29 + ((b + 1) * b - 14) * b])


def powell_badly_scaled(x: Any) -> Any:
    return jnp.stack([1e4 * x[0] * x[1] - 1, jnp.exp(-x).sum() - 1.0001])


def brown_badly_scaled(x: Any) -> Any:
    return jnp.stack([x[0] - 1e6, x[1] - 2e-6, x[0] * x[1] - 2])


def beale(x: Any) -> Any:
    return np.array([1.5, 2.25, 2.625]) - x[0] * (1 - jnp.stack([x[1], x[1] ** 2, x[1] ** 3]))


def jennrich_sampson(x: Any) -> Any:
    return 2 + 2 * _count(10) - jnp.exp(_count(10)[:, None] * x).sum(1)


def helical_valley(x: Any) -> Any:
    turn = jnp.arctan(x[1] / x[0]) / (2 * np.pi) + jnp.where(x[0] < 0, 0.5, 0)
    return jnp.stack([10 * (x[2] - 10 * turn), 10 * (jnp.hypot(x[0], x[1]) - 1), x[2]])


def bard(x: Any) -> Any:
    y, u = _numbers("14 18 22 25 29 32 35 39 37 58 73 96 134 210 439") / 100, _count(15)
    return y - x[0] - u / ((16 - u) * x[1] + np.minimum(u, 16 - u) * x[2])


def gaussian(x: Any) -> Any:
    y = _numbers("9 44 175 540 1295 2420 3521 3989 3521 2420 1295 540 175 44 9") / 1e4
    return x[0] * jnp.exp(-x[1] * ((8 - _count(15)) / 2 - x[2]) ** 2 / 2) - y


def meyer(x: Any) -> Any:
    y = _numbers("34780 28610 23650 19630 16370 13720 11540 9744 8261 7030 6005 5147 4427 3820")
    return x[0] * jnp.exp(x[1] / (45 + 5 * _count(16) + x[2])) - np.append(y, [3307, 2872])


def gulf(x: Any) -> Any:
    t = _count(99) / 100
    return jnp.exp(-(jnp.abs(25 + (-50 * np.log(t)) ** (2 / 3) - x[1]) ** x[2]) / x[0]) - t


def box(x: Any) -> Any:
    t = _count(10) / 10
    return jnp.exp(-t * x[0]) - jnp.exp(-t * x[1]) - x[2] * (np.exp(-t) - np.exp(-10 * t))


def powell_singular(x: Any) -> Any:
    a, b, c, d = x.reshape(-1, 4).T
    return jnp.concatenate([a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2])


def wood(x: Any) -> Any:
    a, b, c, d = x
    coupled = [10**0.5 * (b + d - 2), (b - d) / 10**0.5]
    return jnp.stack([10 * (b - a**2), 1 - a, 90**0.5 * (d - c**2), 1 - c, *coupled])


def wood_system(x: Any) -> Any:
    a, b, c, d = x
    first = [-200 * a * (b - a**2) - (1 - a), 200 * (b - a**2) + 20.2 * (b - 1) + 19.8 * (d - 1)]
    second = [-180 * c * (d - c**2) - (1 - c), 180 * (d - c**2) + 20.2 * (d - 1) + 19.8 * (b - 1)]
    return jnp.stack(first + second)


def kowalik_osborne(x: Any) -> Any:
    y = _numbers("1957 1947 1735 1600 844 627 456 342 323 235 246") / 1e4
    u = _numbers("4 2 1 .5 .25 .167 .125 .1 .0833 .0714 .0625")
    return y - x[0] * (u**2 + u * x[1]) / (u**2 + u * x[2] + x[3])


def brown_dennis(x: Any) -> Any:
    t = _count(20) / 5
    return (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2


def osborne_1(x: Any) -> Any:
    t, y = 10 * np.arange(33), "844 908 932 936 925 908 881 850 818 784 751 718 685 658 628 603 580"
    y = _numbers(y + " 558 538 522 506 490 478 467 457 448 438 431 424 420 414 411 406") / 1e3
    return y - x[0] - x[1] * jnp.exp(-t * x[3]) - x[2] * jnp.exp(-t * x[4])


def biggs(x: Any) -> Any:
    t = _count(13) / 10
    y = np.exp(-t) - 5 * np.exp(-10 * t) + 3 * np.exp(-4 * t)
    return x[2] * jnp.exp(-t * x[0]) - x[3] * jnp.exp(-t * x[1]) + x[5] * jnp.exp(-t * x[4]) - y


def osborne_2(x: Any) -> Any:
    y = _numbers(
        """1366 1191 1112 1013 991 885 831 847 786 725 746 679 608 655 616 606 602 626 651 724 649
        649 694 644 624 661 612 558 533 495 500 423 395 375 372 391 396 405 428 429 523 562 607 653
        672 708 633 668 645 632 591 559 597 625 739 710 729 720 636 581 428 292 162 98 54"""
    )
    t = np.arange(65) / 10
    peaks = x[1:4] * jnp.exp(-((t[:, None] - x[8:]) ** 2) * x[5:8])
    return y / 1e3 - x[0] * jnp.exp(-t * x[4]) - peaks.sum(1)


def _watson(x: Any) -> tuple[Any, Any]:
    """The residuals at the 29 points, and their Jacobian."""
    t, k = _count(29)[:, None] / 29, np.arange(x.size)
    powers, slopes = t**k, k * t ** (k - 1.0)
    return slopes @ x - (powers @ x) ** 2 - 1, slopes - 2 * (powers @ x)[:, None] * powers


def watson(x: Any) -> Any:
    return jnp.append(_watson(x)[0], jnp.stack([x[0], x[1] - x[0] ** 2 - 1]))


def watson_system(x: Any) -> Any:
    (residuals, jacobian), last = _watson(x), x[1] - x[0] ** 2 - 1
    return (residuals @ jacobian).at[:2].add(jnp.stack([x[0] * (1 - 2 * last), last]))


def penalty_1(x: Any) -> Any:
    return jnp.append(1e-5**0.5 * (x - 1), x @ x - 0.25)


def penalty_2(x: Any) -> Any:
    grown, y = jnp.exp(x / 10), np.exp(_count(x.size) / 10)
    small = jnp.concatenate([grown[1:] + grown[:-1] - y[1:] - y[:-1], grown[1:] - np.exp(-0.1)])
    return jnp.hstack([x[0] - 0.2, 1e-5**0.5 * small, _count(x.size)[::-1] @ x**2 - 1])


def variably_dimensioned(x: Any) -> Any:
    total = _count(x.size) @ (x - 1)
    return jnp.hstack([x - 1, total, total**2])


def variably_dimensioned_system(x: Any) -> Any:
    total = _count(x.size) @ (x - 1)
    return x - 1 + _count(x.size) * total * (1 + 2 * total**2)


def trigonometric(x: Any) -> Any:
    return x.size - jnp.cos(x).sum() + _count(x.size) * (1 - jnp.cos(x)) - jnp.sin(x)


def brown_almost_linear(x: Any) -> Any:
    return jnp.append(x[:-1] + x.sum() - (x.size + 1), x.prod() - 1)


def _grid(n: int) -> np.ndarray:
    return _count(n) / (n + 1)


def boundary_value(x: Any) -> Any:
    padded, t = jnp.pad(x, 1), _grid(x.size)
    return 2 * x - padded[:-2] - padded[2:] + t[0] ** 2 * (x + t + 1) ** 3 / 2


def integral_equation(x: Any) -> Any:
    t = _grid(x.size)
    kernel = np.minimum.outer(t, t) * (1 - np.maximum.outer(t, t))
    return x + t[0] / 2 * (kernel @ (x + t + 1) ** 3)


def broyden_tridiagonal(x: Any) -> Any:
    padded = jnp.pad(x, 1)
    return (3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1


def broyden_banded(x: Any) -> Any:
    below = np.subtract.outer(np.arange(x.size), np.arange(x.size))
    band = (below >= -1) & (below <= 5) & (below != 0)
    return x * (2 + 5 * x**2) + 1 - band.astype(float) @ (x * (1 + x))


def linear_full_rank(x: Any) -> Any:
    return jnp.pad(x, (0, 10 - x.size)) - x.sum() / 5 - 1


def linear_rank_one(x: Any) -> Any:
    return _count(10) * (_count(x.size) @ x) - 1


def linear_with_zeros(x: Any) -> Any:
    return np.append(np.arange(9.0), 0) * (_count(x.size)[1:-1] @ x[1:-1]) - 1


def chebyquad(x: Any) -> Any:
    polynomials = [jnp.ones_like(x), 2 * x - 1]
    while len(polynomials) <= x.size:
        polynomials.append(2 * polynomials[1] * polynomials[-1] - polynomials[-2])
    integrals = [0 if k % 2 else 1 / (1 - k * k) for k in range(1, x.size + 1)]
    return jnp.stack(polynomials[1:]).mean(1) - np.array(integrals)


def _of(residuals: Callable, start: Any, least: float = 0.0) -> Problem:
    start = np.array(start, float)
    return Problem(f"{residuals.__name__} {start.size}", residuals, start, least)


_IN_BOTH = [
    _of(rosenbrock, [-1.2, 1]),
    _of(powell_singular, [3, -1, 0, 1]),
    _of(powell_badly_scaled, [0, 1]),
    _of(helical_valley, [-1, 0, 0]),
    _of(brown_almost_linear, [0.5] * 10),
    _of(boundary_value, _grid(10) * (_grid(10) - 1)),
    _of(integral_equation, _grid(10) * (_grid(10) - 1)),
    _of(trigonometric, [0.1] * 10),
    _of(broyden_tridiagonal, [-1] * 10),
    _of(broyden_banded, [-1] * 10),
]
SYSTEMS = [
    *_IN_BOTH,
    _of(wood_system, [-3, -1, -3, -1]),
    *(_of(watson_system, [0] * n) for n in (6, 9)),
    *(_of(chebyquad, _grid(n)) for n in (5, 6, 7, 8, 9)),  # that of 8 has no root
    *(_of(brown_almost_linear, [0.5] * n) for n in (30, 40)),
    _of(integral_equation, [-0.25]),
    _of(variably_dimensioned_system, 1 - _count(10) / 10),
]
LEAST_SQUARES = [
    *_IN_BOTH,
    _of(freudenstein_roth, [0.5, -2]),
    _of(brown_badly_scaled, [1, 1]),
    _of(beale, [1, 1]),
    _of(jennrich_sampson, [0.3, 0.4], 124.362),
    _of(bard, [1, 1, 1], 8.21487e-3),
    _of(gaussian, [0.4, 1, 0], 1.12793e-8),
    _of(meyer, [0.02, 4000, 250], 87.9458),
    _of(gulf, [5, 2.5, 0.15]),
    _of(box, [0, 10, 20]),
    _of(wood, [-3, -1, -3, -1]),
    _of(kowalik_osborne, [0.25, 0.39, 0.415, 0.39], 3.07505e-4),
    _of(brown_dennis, [25, 5, -5, -1], 85822.2),
    _of(osborne_1, [0.5, 1.5, -1, 0.01, 0.02], 5.46489e-5),
    _of(biggs, [1, 2, 1, 1, 1, 1]),
    _of(osborne_2, [1.3, 0.65, 0.65, 0.7, 0.6, 3, 5, 7, 2, 4.5, 5.5], 4.01377e-2),
    _of(watson, [0] * 9, 1.39976e-6),
    _of(rosenbrock, [-1.2, 1] * 5),
    _of(powell_singular, [3, -1, 0, 1] * 3),
    _of(penalty_1, _count(10), 7.08765e-5),
    _of(penalty_2, [0.5] * 10, 2.93660e-4),
    _of(variably_dimensioned, 1 - _count(10) / 10),
    _of(linear_full_rank, [1] * 5, 5.0),
    _of(linear_rank_one, [1] * 5, 90 / 42),
    _of(linear_with_zeros, [1] * 5, 124 / 34),
    _of(chebyquad, _grid(8), 3.51687e-3),
]
