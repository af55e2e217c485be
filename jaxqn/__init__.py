"""Quasi-Newton optimisation for JAX."""

from jaxqn import manifolds, updates
from jaxqn.callbacks import Iterate
from jaxqn.history import History
from jaxqn.methods import (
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
from jaxqn.results import InverseHessian, Result, State
from jaxqn.search.alone import LineSearchResult, line_search
from jaxqn.search.armijo import Armijo
from jaxqn.search.exact import Exact
from jaxqn.search.fixed import FixedStep
from jaxqn.search.hager_zhang import HagerZhang
from jaxqn.search.trust_region import TrustRegion
from jaxqn.search.wolfe import StrongWolfe, Wolfe
from jaxqn.solve import init, minimize, result, step
from jaxqn.status import Status

__version__ = "0.1.0"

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
    "Exact",
    "FixedStep",
    "HagerZhang",
    "History",
    "InverseHessian",
    "Iterate",
    "LineSearchResult",
    "MemorylessBFGS",
    "Method",
    "Newton",
    "OneVectorBFGS",
    "Result",
    "SSBroyden",
    "State",
    "Status",
    "StrongWolfe",
    "TrustRegion",
    "Wolfe",
    "init",
    "line_search",
    "manifolds",
    "minimize",
    "result",
    "step",
    "updates",
]
