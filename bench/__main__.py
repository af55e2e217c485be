"""Run the named benchmarks, or all of them, on whatever device JAX finds."""

import concurrent.futures
import importlib
import os
import subprocess
import sys
import time
from collections.abc import Sequence

import jax

from bench.reference import Missing

TIMED = (
    *("batches", "fits", "compiling", "large", "bounded", "scaling", "calls", "tuning"),
    *("manifolds", "pinn", "stochastic", "hard_fits", "large_fits", "constraints", "starts"),
)
COUNTED = (  # the longest first
    *("family", "constrained_cutest", "verdicts", "eager_verdicts", "error_bars", "cutest"),
    *("starts_counts", "certificates", "residuals", "scipy_suite", "derivatives", "nist"),
    *("inference", "constrained_derivatives", "preconditioning"),
)
BENCHMARKS = TIMED + COUNTED
ONLY_BY_NAME = "overview", "earlier", "earlier_counts"


def run(name: str) -> None:
    jax.config.update("jax_enable_x64", True)
    # Host calls that run JAX themselves, as in `cutest`, can deadlock under async dispatch.
    jax.config.update("jax_cpu_enable_async_dispatch", False)
    print(f"\n## {name}, on {jax.devices()[0].device_kind} with {os.cpu_count()} cores", flush=True)
    started = time.monotonic()
    try:
        importlib.import_module(f"bench.{name}").run()
    except Missing as reason:
        print(f"\nSkipped the rest: {reason}.")
    print(f"\n{name} took {(time.monotonic() - started) / 60:.1f} minutes.")


def main(names: Sequence[str]) -> None:
    if unknown := set(names) - {*BENCHMARKS, *ONLY_BY_NAME}:
        raise SystemExit(f"Unknown: {', '.join(unknown)}. Choose from: {', '.join(BENCHMARKS)}.")
    if len(names) == 1:
        return run(*names)
    # Each has its own process, so that none is timed amid another's memory.
    codes = {name: subprocess.call(_command(name)) for name in names if name not in COUNTED}
    counted = [name for name in COUNTED if name in names]
    with concurrent.futures.ThreadPoolExecutor(os.cpu_count()) as threads:
        codes |= zip(counted, threads.map(_beside_others, counted), strict=True)
    if failed := [name for name, code in codes.items() if code]:
        raise SystemExit(f"Failed: {', '.join(failed)}.")


def _command(name: str) -> list[str]:
    return [sys.executable, "-m", "bench", name]


def _beside_others(name: str) -> int:
    """Its tables are printed together, once it has ended."""
    # With every core taken, the threads of SciPy's BLAS would spend their time waiting for one.
    one_thread = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    done = subprocess.run(_command(name), stdout=subprocess.PIPE, text=True, env=one_thread)
    print(done.stdout, end="", flush=True)
    return done.returncode


if __name__ == "__main__":
    main(sys.argv[1:] or BENCHMARKS)
