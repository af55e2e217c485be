"""Whether a run is over, and with what status.

Without a `gtol`, an exhausted run has converged if every entry of the gradient is tiny against the
largest seen in it.
"""

import jax.numpy as jnp
from jax import Array

from jaxqn.arrays.linalg import max_norm
from jaxqn.arrays.ops import lazily
from jaxqn.loop.progress import PATIENCE, Assessment, Event, Progress, Rule
from jaxqn.status import Status, first_of

_SETTLED_POWER = 1 / 3  # of eps. A minimum leaves about eps^(1/2), and a wrong gradient about 1
_STEADY_GROWTH = 1.0001  # a new record by this factor is no rounding error, even in float32


def verdict(rule: Rule, before: Progress, event: Event, assessment: Assessment) -> Array:
    """The status after a pass."""
    over, steepness = assessment.exhausted, max_norm(event.gradient)
    settled = assessment.relative_gradient <= rule.eps**_SETTLED_POWER
    blocked = event.nit - assessment.progress.last_nonfinite <= PATIENCE
    unbounded = event.diverged
    if before.largest_x is not None:
        unbounded |= _fades_outwards(rule, before.largest_x, event, assessment, steepness)
    return first_of(
        (event.first & ~event.finite, Status.NONFINITE_START),
        (unbounded, Status.UNBOUNDED),
        (steepness <= (0 if rule.gtol is None else rule.gtol), Status.CONVERGED),
        (over & settled, Status.CONVERGED if rule.gtol is None else Status.PRECISION_LIMIT),
        (over & blocked, Status.NONFINITE_REGION),
        (over, Status.SEARCH_FAILED),
        (event.nit >= rule.maxiter, Status.MAX_ITERATIONS),
        (event.nfev >= rule.maxfun, Status.MAX_EVALUATIONS),
    )


def _fades_outwards(
    rule: Rule, largest_x: Array, event: Event, assessment: Assessment, steepness: Array
) -> Array:
    """Whether x grows at a steady pace while the gradient is on its way to underflow.

    A logistic regression on separable data does that, and has no minimum to reach.
    """
    underflows = steepness < jnp.finfo(steepness.dtype).tiny ** 0.5
    faded = underflows & (assessment.relative_gradient < rule.eps**2)
    outwards = lambda: jnp.any(event.magnitude() > _STEADY_GROWTH * largest_x)
    return faded & (steepness > 0) & lazily(event.gradient.size, faded, outwards, faded)
