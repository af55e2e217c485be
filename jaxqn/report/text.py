"""Results in words, for a terminal and for a notebook."""

import html
from typing import Any

import jax
import numpy as np

from jaxqn.arrays.meshes import gathered
from jaxqn.arrays.trees import is_traced, transfers_on_purpose
from jaxqn.report import constraints, starts
from jaxqn.status import Status

MAX_ROWS = 12
_MAX_ENTRIES = 6

Rows = list[tuple[str, str]]


@transfers_on_purpose
def message(result: Any) -> str:
    status = gathered(result.status)
    if is_traced(status):
        return "Not known until the program has run."
    (count, names), (gone, running_off) = _flat(result), _running_off(result, status)
    unmet = constraints.unmet(result, status, _MAX_ENTRIES)
    if np.ndim(status) == 0:
        if unmet:
            return f"{Status.INFEASIBLE.message} Violated: {unmet}."
        flat = f" The value does not depend on {names} here." if count else ""
        words = Status(int(status)).message + flat + f" Running off: {running_off}." * (gone > 0)
        return " ".join([words, *starts.warnings(result)])
    lines = [f"{count} of {status.size}: {kind.message}" for kind, count in tally(status).items()]
    lines += [f"In {count} of {status.size}, the value does not depend on {names}."] * (count > 0)
    lines += [f"Running off in {gone} of {status.size}: {running_off}."] * (gone > 0)
    lines += [f"Violated: {unmet}."] * bool(unmet)
    for why, marked in starts.doubts(result).items():
        lines.append(f"In {marked.sum()} of {status.size}, {why}.")
    return "\n".join(lines) or "The batch is empty."


def _flat(result: Any) -> tuple[int, str]:
    return _named(result, jax.tree.leaves(gathered(result.flat)))


def _running_off(result: Any, status: Any) -> tuple[int, str]:
    unbounded, layout = np.asarray(status) == Status.UNBOUNDED, result.state.solver.layout
    if (marks := result.state.run.flat) is None or not unbounded.any():
        return 0, ""
    parts = zip(
        layout.split(np.asarray(gathered(marks)) & unbounded[..., None]), layout.shapes, strict=True
    )
    # A complex leaf has two entries for each variable.
    by_entry = lambda part, shape: part.reshape(*unbounded.shape, -1 if part.size else 1, *shape)
    return _named(result, [by_entry(*each).any(unbounded.ndim) for each in parts])


def _named(result: Any, marked: list[Any]) -> tuple[int, str]:
    """How many problems have a marked variable, and the first few that are marked in any."""
    batch, layout = np.shape(result.status), result.state.solver.layout
    problems, names, total = np.zeros(batch, bool), [], 0
    for name, leaf in zip(layout.names(), marked, strict=False):
        marks = np.asarray(leaf)
        problems |= marks.any(tuple(range(len(batch), marks.ndim)))
        places = np.argwhere(marks.any(tuple(range(len(batch)))))
        names += [name + (str(at) if at else "") for at in places[:_MAX_ENTRIES].tolist()]
        total += len(places)
    more = f" and {total - _MAX_ENTRIES:,} more" if total > _MAX_ENTRIES else ""
    return int(problems.sum()), ", ".join(names[:_MAX_ENTRIES]) + more


def tally(status: Any) -> dict[Status, int]:
    codes, counts = np.unique(np.asarray(status), return_counts=True)
    return {Status(int(code)): int(count) for code, count in zip(codes, counts, strict=True)}


def text(title: str, rows: Rows) -> str:
    """A few lines, however large the result."""
    width = max((len(label) for label, _ in rows), default=0)
    return "\n".join([title, *(f"  {label:<{width}}  {entry}" for label, entry in rows)])


def table(result: Any, title: str, rows: Rows) -> str:
    """The same as HTML. It takes its colours from the page, so that it suits any theme."""
    left = "text-align:left;padding:0.15em 0.7em;vertical-align:top"
    body = "".join(
        f'<tr><th style="{left};white-space:nowrap">{html.escape(label)}</th>'
        f'<td style="{left}">{html.escape(entry)}</td></tr>'
        for label, entry in rows
    )
    edge = "#2e9e5b" if holds_values(result) and np.all(result.success) else "#d9822b"
    return (
        f'<table style="border-collapse:collapse;border-left:4px solid {edge};max-width:50em">'
        f'<thead><tr><th colspan="2" style="{left}">{html.escape(title)}</th></tr></thead>'
        f"<tbody>{body}</tbody></table>"
    )


@transfers_on_purpose
def describe(result: Any) -> tuple[str, Rows]:
    """A title and rows."""
    if not holds_values(result):
        return "Result", placeholders(result)
    if np.ndim(result.status):
        title, rows = batch(result)
        return f"Result: {title}", rows
    title, rows = single(result, message(result), [("value", f"{float(result.fun):.8g}")])
    names, leaves = result.state.solver.layout.names(), jax.tree.leaves(result.x)
    shown = list(zip(names[:MAX_ROWS], map(_brief, leaves), strict=False))
    return f"Result: {title}", rows + abridged(shown, len(names))


def placeholders(result: Any) -> Rows:
    return [(name, f"{getattr(result, name)}") for name in ("x", "fun", "status")]


def abridged(shown: Rows, total: int, rest: str = "") -> Rows:
    return shown + [("...", f"and {total - len(shown)} more{rest}")] * (total > len(shown))


def holds_values(result: Any) -> bool:
    """False while tracing, across processes, and for what `jax.tree.map` puts in a result."""
    if is_traced(result) or not isinstance(result.status, jax.Array | np.ndarray | np.generic):
        return False
    return result.status.dtype.kind == "i" and getattr(result.status, "is_fully_addressable", True)


def single(result: Any, reason: str, values: Rows) -> tuple[str, Rows]:
    status, layout = Status(int(result.status)), result.state.solver.layout
    rows = [
        ("reason", reason),
        *values,
        ("gradient norm", f"{float(result.gradient_norm):.2g}"),
        ("work", f"{_counted(result.nit, 'iteration')}, {_counted(result.nfev, 'evaluation')}"),
    ]
    if (of_starts := result.state.run.tally) is not None:
        rows.append(("starts", f"{of_starts.hits:,} of {of_starts.starts:,} reached this value"))
    if bound := sum(np.count_nonzero(leaf) for leaf in jax.tree.leaves(result.active)):
        rows.append(("on a bound", f"{bound} of {layout.size} variables"))
    rows += abridged(*constraints.rows(result, MAX_ROWS))
    return f"{'success' if result.success else 'failure'} ({status.name})", rows


def located(marked: np.ndarray) -> str:
    """How many problems of a batch are marked, and the first few."""
    places = np.argwhere(marked)
    listed = ", ".join(
        str(at[0] if len(at) == 1 else tuple(at)) for at in places[:_MAX_ENTRIES].tolist()
    )
    return f"{len(places):,}, at {listed}{' and more' if len(places) > _MAX_ENTRIES else ''}"


def batch(result: Any) -> tuple[str, Rows]:
    status, rows = np.asarray(result.status), []
    for kind, count in tally(status).items():
        failed = kind != Status.CONVERGED
        entry = f"{located(status == kind)}. {kind.message}" if failed else f"{count:,}"
        rows.append((kind.name, entry))
    if unmet := constraints.unmet(result, status, _MAX_ENTRIES):
        rows.append(("violated", unmet))
    if (flat := _flat(result))[0]:
        rows.append(("flat", f"in {flat[0]:,}: {flat[1]}"))
    if status.size:
        for label, counts in (("iterations", result.nit), ("evaluations", result.nfev)):
            rows.append((label, f"median {np.median(counts):g}, at most {np.max(counts)}"))
    rows += [("starts", f"{located(at)}: {why}") for why, at in starts.doubts(result).items()]
    solved = np.count_nonzero(status == Status.CONVERGED)
    return f"{solved:,} of {status.size:,} converged, batch shape {status.shape}", rows


def _counted(count: Any, noun: str) -> str:
    return f"{int(count):,} {noun}{'' if count == 1 else 's'}"


def _brief(array: Any) -> str:
    """An array on one line."""
    array = np.asarray(array)
    entries = [f"{entry:.6g}" for entry in array.ravel()[:_MAX_ENTRIES].tolist()]
    if array.ndim == 0:
        return entries[0]
    listed = f"[{', '.join(entries)}{', ...' if array.size > _MAX_ENTRIES else ''}]"
    return listed if array.shape == (len(entries),) else f"{listed} shape {array.shape}"
