"""Run the named benchmarks, or all of them, on whatever device JAX finds."""

import importlib
import os
import subprocess
import sys
from collections.abc import Sequence

import jax

from bench.reference import Missing

COUNTED = (
    *("nist", "verdicts", "error_bars", "derivatives", "cutest", "family", "preconditioning"),
    "scipy_suite",
)
TIMED = (
    *("batches", "fits", "compiling", "large", "bounded", "scaling", "calls", "tuning"),
    *("manifolds", "pinn", "stochastic", "earlier"),
)
BENCHMARKS = COUNTED + TIMED


def run(name: str) -> None:
    jax.config.update("jax_enable_x64", True)
    # Host calls that run JAX themselves, as in `cutest`, can deadlock under async dispatch.
    jax.config.update("jax_cpu_enable_async_dispatch", False)
    print(f"\n## {name}, on {jax.devices()[0].device_kind} with {os.cpu_count()} cores", flush=True)
    try:
        importlib.import_module(f"bench.{name}").run()
    except Missing as reason:
        print(f"\nSkipped the rest: {reason}.")


def main(names: Sequence[str]) -> None:
    if unknown := set(names) - set(BENCHMARKS):
        raise SystemExit(f"Unknown: {', '.join(unknown)}. Choose from: {', '.join(BENCHMARKS)}.")
    if len(names) == 1:
        return run(*names)
    # Each has its own process, so that none is timed amid another's memory.
    failed = [name for name in names if subprocess.call([sys.executable, "-m", "bench", name])]
    if failed:
        raise SystemExit(f"Failed: {', '.join(failed)}.")


if __name__ == "__main__":
    main(sys.argv[1:] or BENCHMARKS)
