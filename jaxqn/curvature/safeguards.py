"""What to do with a pair whose curvature is not safely positive."""

import jax.numpy as jnp
from jax import Array

from jaxqn.curvature.base import Pair


def is_positive(pair: Pair) -> Array:
    """Whether s.y is positive beyond rounding, judged against the expected curvature."""
    sy = pair.sy
    limits = jnp.finfo(sy.dtype)
    return (sy > jnp.maximum(limits.eps * pair.sBs, limits.tiny)) & jnp.isfinite(sy)
