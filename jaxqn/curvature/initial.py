"""The initial inverse Hessian: the user's `h0`, or an automatic diagonal."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn.arrays.ops import skip_if_large, where
from jaxqn.arrays.trees import is_traced, node
from jaxqn.curvature.base import Reset
from jaxqn.curvature.formulas import as_operator
from jaxqn.data.layout import Layout
from jaxqn.data.per_variable import spread
from jaxqn.tracing.trace import Source, trace_with_args

# Up to this many variables, x0 is taken to tell their units. A larger start, such as a network's,
# is usually random.
MOST_SCALED_BY_X0 = 32


class Start(NamedTuple):
    """H0 in limited storage: the user's `h0` while `given`, else `gamma` times a diagonal."""

    diagonal: Array
    gamma: Array
    given: Array | None

    @classmethod
    def of(cls, h0: Any, x: Array) -> "Start":
        return cls(jnp.ones_like(x), jnp.ones((), x.dtype), None if h0 is None else jnp.bool(True))

    def shape(self, h0: Any, vector: Array) -> Array:
        """H0 times `vector`, without gamma."""
        automatic = self.diagonal * vector
        return automatic if h0 is None else where(self.given, as_operator(h0)(vector), automatic)

    def apply(self, h0: Any, vector: Array) -> Array:
        return self.gamma * self.shape(h0, vector)

    def rescaled(self, now: Array, gamma: Array) -> "Start":
        now = now if self.given is None else now & ~self.given
        return self._replace(gamma=where(now, gamma, self.gamma))

    def after_reset(self, reset: Reset) -> "Start":
        def diagonal() -> Array:
            return where(reset.now, reset.diagonal(), self.diagonal)

        given = False if reset.to_h0 is None else reset.to_h0
        return Start(
            skip_if_large(self.diagonal.size, reset.now, diagonal, self.diagonal),
            where(reset.now, 1, self.gamma),
            None if self.given is None else where(reset.now, given, self.given),
        )


@node
class FromHessian:
    """Stands for h0="hessian" until the start has been evaluated."""


def _asks_for_hessian(h0: Any) -> bool:
    return isinstance(h0, str) and h0 == "hessian"


def check_h0(h0: Any) -> None:
    """Refuse what cannot be a positive definite inverse Hessian, whatever the problem."""
    if h0 is None or callable(h0) or is_traced(h0) or _asks_for_hessian(h0):
        return
    for leaf in map(np.asanyarray, jax.tree.leaves(h0)):
        if leaf.dtype.kind not in "iuf" or not np.isfinite(leaf).all() or np.ma.is_masked(leaf):
            raise ValueError(
                "`h0` must be None, 'hessian', a function, or a scalar, diagonal or matrix of "
                f"finite real numbers, but it is {h0!r:.60}."
            )
        if leaf.ndim < 2 and (leaf <= 0).any() and not isinstance(h0, list):
            raise ValueError("`h0` must be positive, since it stands for an inverse Hessian.")


def prepare_h0(h0: Any, layout: Layout) -> Any:
    """`h0` in terms of the solver's vector."""
    n = layout.size
    if h0 is None:
        return None
    if _asks_for_hessian(h0):
        return FromHessian()
    if callable(h0):
        return trace_with_args(h0, layout, (), _on_vectors, Source("h0", h0))
    xp = jnp if is_traced(h0) else np
    if layout.matches(h0):
        h0 = spread(layout, h0, "h0")
    try:
        h0 = xp.asarray(h0, layout.dtype)
    except (TypeError, ValueError):
        h0 = None
    if h0 is None or h0.shape not in ((), (n,), (n, n)):
        raise ValueError(
            f"`h0` must be a scalar, a diagonal shaped like `x0` ({layout}), a matrix of shape "
            f"({n}, {n}) or a function."
        )
    if xp is np and not _is_positive_definite(h0):
        raise ValueError(
            "`h0` must be symmetric and positive definite, since it stands for an inverse Hessian."
        )
    return h0


def _is_positive_definite(h0: np.ndarray) -> bool:
    diagonal = np.diag(h0) if h0.ndim == 2 else h0
    if (diagonal <= 0).any() or h0.ndim < 2:
        return bool((diagonal > 0).all())
    root = np.sqrt(diagonal.astype(float))
    scaled = h0 / root / root[:, None]
    symmetric = np.allclose(scaled, scaled.T, atol=1e-4)
    return symmetric and np.linalg.eigvalsh(scaled)[0] > -len(h0) * np.finfo(h0.dtype).eps


def _on_vectors(h0: Callable[..., Any], layout: Layout, vector: Array) -> Array:
    image = h0(layout.unflatten(vector))
    if not layout.matches(image):
        raise ValueError(f"`h0` must map a vector shaped like `x0` ({layout}) to another.")
    return layout.flatten(image)
