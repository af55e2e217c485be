"""Quasi-Newton optimisation for JAX."""

from jaxqn import updates
from jaxqn.callbacks import Iterate
from jaxqn.history import History
from jaxqn.methods import BFGS, LBFGS, OWLQN
from jaxqn.results import InverseHessian, Result, State
from jaxqn.search.alone import LineSearchResult, line_search
from jaxqn.search.wolfe import StrongWolfe
from jaxqn.solve import init, minimize, result, step
from jaxqn.status import Status

__version__ = "0.1.0"

__all__ = [
    "BFGS",
    "LBFGS",
    "OWLQN",
    "History",
    "InverseHessian",
    "Iterate",
    "LineSearchResult",
    "Result",
    "State",
    "Status",
    "StrongWolfe",
    "init",
    "line_search",
    "minimize",
    "result",
    "step",
    "updates",
]
