"""jaxqn's methods as optax transformations."""

from jaxqn.optax.deterministic import bfgs, from_method, lbfgs
from jaxqn.optax.stochastic import stochastic_lbfgs

__all__ = ["bfgs", "from_method", "lbfgs", "stochastic_lbfgs"]
