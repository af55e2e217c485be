"""Quasi-Newton optimisation for JAX."""

import importlib
from types import ModuleType

from jaxqn import manifolds, updates
from jaxqn import storage as storage  # which registers itself with `pickle`
from jaxqn.batch.minimize_batch import minimize_batch
from jaxqn.data.precision import PrecisionWarning
from jaxqn.fitting.curve_fit import curve_fit
from jaxqn.fitting.curve_fit_batch import curve_fit_batch
from jaxqn.fitting.fit import Fit
from jaxqn.fitting.least_squares import least_squares
from jaxqn.fitting.likelihood_fit import likelihood_fit
from jaxqn.fitting.root import root
from jaxqn.inference.likelihood import confidence_intervals, covariance, standard_errors
from jaxqn.inference.profiles import profile_intervals
from jaxqn.loop.callbacks import Iterate
from jaxqn.loop.history import History
from jaxqn.problem.constraints import Constraint
from jaxqn.report.results import InverseHessian, Result, State
from jaxqn.search.armijo import Armijo
from jaxqn.search.exact import Exact
from jaxqn.search.fixed import FixedStep
from jaxqn.search.hager_zhang import HagerZhang
from jaxqn.search.trust_region import TrustRegion
from jaxqn.search.wolfe import StrongWolfe, Wolfe
from jaxqn.solve.gradient_check import GradientCheck, check_gradient
from jaxqn.solve.line_search import LineSearchResult, line_search
from jaxqn.solve.methods import (
    BFGS,
    DFP,
    LBFGS,
    OWLQN,
    PSB,
    SR1,
    SSBFGS,
    Broyden,
    MemorylessBFGS,
    Method,
    Newton,
    OneVectorBFGS,
    SSBroyden,
)
from jaxqn.solve.minimize import minimize
from jaxqn.solve.stepping import init, result, step
from jaxqn.status import Status

__version__ = "0.2.0"

__all__ = [
    "BFGS",
    "DFP",
    "LBFGS",
    "OWLQN",
    "PSB",
    "SR1",
    "SSBFGS",
    "Armijo",
    "Broyden",
    "Constraint",
    "Exact",
    "Fit",
    "FixedStep",
    "GradientCheck",
    "HagerZhang",
    "History",
    "InverseHessian",
    "Iterate",
    "LineSearchResult",
    "MemorylessBFGS",
    "Method",
    "Newton",
    "OneVectorBFGS",
    "PrecisionWarning",
    "Result",
    "SSBroyden",
    "State",
    "Status",
    "StrongWolfe",
    "TrustRegion",
    "Wolfe",
    "check_gradient",
    "confidence_intervals",
    "covariance",
    "curve_fit",
    "curve_fit_batch",
    "init",
    "least_squares",
    "likelihood_fit",
    "line_search",
    "manifolds",
    "minimize",
    "minimize_batch",
    "profile_intervals",
    "result",
    "root",
    "standard_errors",
    "step",
    "updates",
]


def __getattr__(name: str) -> ModuleType:
    """Import the edges on first use, since each brings in another library."""
    if name in ("jax_scipy", "optax", "plot", "scipy"):
        return importlib.import_module(f"jaxqn.{name}")
    raise AttributeError(f"module 'jaxqn' has no attribute {name!r}")
