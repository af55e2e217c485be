"""SciPy's own tests of `minimize`, with BFGS, L-BFGS-B and SLSQP routed to our drop-in.

This module is also the pytest plugin that does the routing. Only tests that reach the drop-in
are counted.
"""

import functools
import subprocess
import sys
from pathlib import Path
from typing import Any

import scipy.optimize

import jaxqn
from bench.manual import table

_reached: set[str] = set()
_outcomes: dict[str, str] = {}
_current = [""]


def pytest_configure() -> None:
    original = scipy.optimize.minimize

    @functools.wraps(original)
    def routed(
        fun: Any, x0: Any, args: Any = (), method: Any = None, *rest: Any, **named: Any
    ) -> Any:
        if not (method is None or str(method).lower() in ("bfgs", "l-bfgs-b", "slsqp")):
            return original(fun, x0, args, method, *rest, **named)
        _reached.add(_current[0])
        return jaxqn.scipy.minimize(fun, x0, args, method, *rest, **named)

    scipy.optimize.minimize = routed


def pytest_runtest_logstart(nodeid: str) -> None:
    _current[0] = nodeid


def pytest_runtest_logreport(report: Any) -> None:
    if report.when == "call" and report.nodeid in _reached:
        _outcomes[report.nodeid.split("::", 1)[1]] = report.outcome


def pytest_unconfigure() -> None:
    failed = [name for name, outcome in _outcomes.items() if outcome == "failed"]
    counts = scipy.__version__, len(_outcomes), len(_outcomes) - len(failed)
    names = ", ".join(sorted({f"`{name.split('[')[0].split('::')[-1]}`" for name in failed}))
    table("SciPy's tests", ("SciPy", "reach the drop-in", "pass", "the rest"), [(*counts, names)])


def run() -> None:
    tests = Path(scipy.optimize.__file__).parent / "tests"
    names = "optimize", "lbfgsb_hessinv", "slsqp", "constraint_conversion"
    files = [str(tests / f"test_{name}.py") for name in names]
    quiet = ["-p", "no:terminal", "-p", "no:cacheprovider", "-c", "/dev/null"]
    subprocess.run([sys.executable, "-m", "pytest", "-p", __name__, *quiet, *files], check=False)
