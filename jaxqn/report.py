"""Results in words."""

from typing import Any

import jax
import numpy as np

from jaxqn.status import Status

_MAX_ROWS = 8


def message(status: Any) -> str:
    if isinstance(status, jax.core.Tracer):
        return "Not known until the program has run."
    if np.ndim(status) == 0:
        return Status(int(status)).message
    lines = [f"{count} of {status.size}: {kind.message}" for kind, count in tally(status).items()]
    return "\n".join(lines) or "The batch is empty."


def tally(status: Any) -> dict[Status, int]:
    codes, counts = np.unique(np.asarray(status), return_counts=True)
    return {Status(int(code)): int(count) for code, count in zip(codes, counts, strict=True)}


def summary(result: Any) -> str:
    """A few lines, however large the result."""
    if not _holds_values(result):
        return f"Result(x={result.x}, fun={result.fun}, status={result.status})"
    title, rows = describe(result)
    width = max((len(label) for label, _ in rows), default=0)
    return "\n".join([title, *(f"  {label:<{width}}  {text}" for label, text in rows)])


def describe(result: Any) -> tuple[str, list[tuple[str, str]]]:
    """A title, and rows of a label and its text."""
    return _batch(result) if np.ndim(result.status) else _single(result)


def _holds_values(result: Any) -> bool:
    """False while tracing, and for what `jax.tree.map` or `jax.eval_shape` put in a result."""
    status = result.status
    concrete = isinstance(status, jax.Array | np.ndarray | np.generic)
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(result))
    return concrete and not traced and status.dtype.kind == "i"


def _single(result: Any) -> tuple[str, list[tuple[str, str]]]:
    status = Status(int(result.status))
    rows = [] if result.success else [("reason", status.message)]
    rows += [
        ("value", f"{float(result.fun):.8g}"),
        ("gradient norm", f"{float(result.gradient_norm):.2g}"),
        ("work", f"{result.nit} iterations, {result.nfev} evaluations"),
    ]
    if result.active is not None:
        count = sum(np.count_nonzero(leaf) for leaf in jax.tree.leaves(result.active))
        rows += [("on a bound", f"{count} of {result.state.solver.layout.size} variables")] * bool(
            count
        )
    names = result.state.solver.layout.names()
    rows += capped(list(zip(names, map(brief, jax.tree.leaves(result.x)), strict=False)))
    return f"Result: {'success' if result.success else 'failure'} ({status.name})", rows


def _batch(result: Any) -> tuple[str, list[tuple[str, str]]]:
    status = np.asarray(result.status)
    rows = []
    for kind, count in tally(status).items():
        text = f"{count:,}"
        if kind != Status.CONVERGED:
            places = np.argwhere(status == kind)[:_MAX_ROWS].tolist()
            listed = ", ".join(str(at[0] if len(at) == 1 else tuple(at)) for at in places)
            text += f", at {listed}{', ...' if count > _MAX_ROWS else ''}. {kind.message}"
        rows.append((kind.name, text))
    for label, counts in (("iterations", result.nit), ("evaluations", result.nfev)):
        if status.size:
            counts = np.asarray(counts)
            rows.append((label, f"median {np.median(counts):g}, at most {counts.max()}"))
    solved = np.count_nonzero(status == Status.CONVERGED)
    return f"Result: {solved:,} of {status.size:,} converged, batch shape {status.shape}", rows


def capped(rows: list[tuple[str, str]]) -> list[tuple[str, str]]:
    if len(rows) <= _MAX_ROWS:
        return rows
    return [*rows[:_MAX_ROWS], ("...", f"and {len(rows) - _MAX_ROWS} more")]


def brief(array: Any) -> str:
    """An array on one line."""
    array = np.asarray(array)
    entries = [f"{entry:.6g}" for entry in array.ravel()[:6].tolist()]
    if array.ndim == 0:
        return entries[0]
    text = f"[{', '.join(entries)}{', ...' if array.size > 6 else ''}]"
    return text if array.ndim == 1 and array.size <= 6 else f"{text} shape {array.shape}"
