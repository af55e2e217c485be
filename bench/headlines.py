"""Write the README's figures from the manual's tables, each with its conditions."""

from collections.abc import Iterator

from bench import batches, compiling, fits, manual, verdicts
from bench.measure import geometric_mean

TITLE, PEER = "On two CPU cores", "optimistix"


def _rows(title: str) -> dict[str, dict[str, str]]:
    """A table's cells, by the first cell of their row and by their column."""
    header, *rows = manual.shown(title)
    return {row[0]: dict(zip(header, row, strict=True)) for row in rows}


def _number(cell: str) -> float:
    return float(cell.split()[0].replace(",", ""))


def _lead(ratio: float) -> str:
    if f"{ratio:.1f}" == "1.0":
        return "level"
    return f"{ratio:.1f} times faster" if ratio >= 1 else f"{1 / ratio:.1f} times slower"


def _accuracy() -> Iterator[tuple]:
    for title, which in ((verdicts.TITLE, "in random units"), (verdicts.HELD_OUT_TITLE, "")):
        rows = _rows(title)
        runs, wrong = int(rows["jaxqn"]["runs"]), lambda name, rows=rows: rows[name][verdicts.WRONG]
        label = f"Successes that are no minimum, in {runs:,} runs from poor starts {which}"
        label += ", under `jit`"
        label = (
            label if which else f"The same in the {runs:,} runs that were held out of all tuning"
        )
        yield (
            label,
            wrong("jaxqn"),
            ", ".join(f"{peer} {int(wrong(f'{peer} BFGS')):,}" for peer in ("SciPy", "optimistix")),
        )
    eager = manual.shown(f"Verdicts outside `jit`, seed {verdicts.SEED}")
    same = next(row for row in eager if row[1] == "the first families")
    yield "The first of those, outside `jit`", same[eager[0].index(verdicts.WRONG)], ""
    solved = {name: row["solved"].split() for name, row in _rows("CUTEst, unconstrained").items()}
    ours, _, total = solved["jaxqn default"]
    theirs = [int(cell[0]) for name, cell in solved.items() if not name.startswith("jaxqn")]
    yield (
        f"Of {total} CUTEst problems, those solved to `gtol`",
        ours,
        f"{min(theirs)} to {max(theirs)}",
    )


def _speed() -> Iterator[tuple]:
    waits = _rows("The first answer, in 10 variables")
    ratio = _number(waits["jaxqn, plain call"]["times optimistix's"])
    yield "The first answer in a number of variables, compiling included", _lead(1 / ratio), PEER
    ratio = _number(_rows(compiling.EAGER)[compiling.NEW_MODEL]["times the peer's"])
    yield "The first answer of each further model of that size", _lead(1 / ratio), PEER
    races = _rows(batches.TITLE).values()
    for label, column in (
        ("Four warm batches by the default `minimize_batch`, on both cores", batches.EXAMINED),
        ("The same with `gtol`, where the peers stop too", batches.ALL_CORES),
        ("The same with `gtol` under `jit(vmap)`, on one core", batches.MAPPED),
    ):
        leads = [_number(race[batches.IN_TURN]) / _number(race[column]) for race in races]
        spread = f"{_lead(geometric_mean(leads))} ({min(leads):.1f} to {max(leads):.1f})"
        yield label, spread, "the best of five under `lax.map`, on one core"
    lead = _number(_rows(fits.SPOTS)[fits.DEFAULT]["times faster than optimistix"])
    label = "20,000 warm fits from starts within 10%, with error bars, on both cores"
    yield label, _lead(lead), f"{fits.PEER}, on one core, with no error bars"
    ms = {name: _number(row["ms"]) for name, row in _rows("`chain`, n = 1,000,000").items()}
    narrow, wide = (ms["optax L-BFGS"] / ms[k] for k in ("jaxqn L-BFGS", "jaxqn, pairs in float64"))
    lead_in = f"{_lead(wide)}; {narrow:.1f} with its default of pairs in float32"
    yield "L-BFGS on a million variables in float64", lead_in, "optax"


def rows() -> list[tuple]:
    return [*_accuracy(), *_speed()]


if __name__ == "__main__":
    manual.table(TITLE, ("measure", "jaxqn", "peers"), rows())
