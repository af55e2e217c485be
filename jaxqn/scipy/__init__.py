"""A drop-in for `scipy.optimize.minimize` with BFGS and L-BFGS-B."""

from jaxqn.scipy.interface import minimize

__all__ = ["minimize"]
