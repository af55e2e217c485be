"""Benchmarks. `python -m bench` runs them all; `python -m bench batches large` runs some."""
