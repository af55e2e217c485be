"""Run the named benchmarks, or all of them, on whatever device JAX finds."""

import importlib
import os
import sys

import jax

from bench.reference import Missing

BENCHMARKS = (
    "batches",
    "large",
    "compiling",
    "calls",
    "scaling",
    "tuning",
    "bounded",
    "manifolds",
    "fits",
    "error_bars",
    "derivatives",
    "nist",
    "cutest",
    "verdicts",
    "family",
    "preconditioning",
    "pinn",
    "stochastic",
    "scipy_suite",
    "earlier",
)


def main(names: list[str]) -> None:
    if unknown := set(names) - set(BENCHMARKS):
        raise SystemExit(f"Unknown: {', '.join(unknown)}. Choose from: {', '.join(BENCHMARKS)}.")
    jax.config.update("jax_enable_x64", True)
    # Host calls that run JAX themselves, as in `cutest`, can deadlock under async dispatch.
    jax.config.update("jax_cpu_enable_async_dispatch", False)
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}, {os.cpu_count()} cores")
    for name in names or BENCHMARKS:
        try:
            importlib.import_module(f"bench.{name}").run()
        except Missing as reason:
            print(f"\nSkipped {name}: {reason}.")
        jax.clear_caches()


if __name__ == "__main__":
    main(sys.argv[1:])
