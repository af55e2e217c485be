"""Write the README's figures from the manual's tables, each with its conditions."""

from collections.abc import Iterator

from bench import batches, compiling, fits, hard_fits, manual, verdicts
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


def _leads(ratios: list[float]) -> str:
    return f"{_lead(geometric_mean(ratios))} ({min(ratios):.1f} to {max(ratios):.1f})"


def _accuracy() -> Iterator[tuple]:
    rows = _rows(verdicts.TITLE)
    wrong = lambda name: f"{int(rows[name][verdicts.WRONG]):,}"
    yield (
        f"Successes that are no minimum, in {int(rows['jaxqn']['runs']):,} runs from poor starts "
        "in random units, under `jit`",
        wrong("jaxqn"),
        ", ".join(f"{peer} {wrong(f'{peer} BFGS')}" for peer in ("SciPy", "optimistix")),
    )
    solved = {name: row["solved"].split() for name, row in _rows("CUTEst, unconstrained").items()}
    ours, _, total = solved["jaxqn default"]
    theirs = [int(cell[0]) for name, cell in solved.items() if not name.startswith("jaxqn")]
    label = f"Of {total} CUTEst problems, those solved to `gtol`"
    yield label, ours, f"SciPy, optax and optimistix: {min(theirs)} to {max(theirs)}"


def _speed() -> Iterator[tuple]:
    first = _rows("The first answer, in 10 variables")["jaxqn, plain call"]["times optimistix's"]
    later = _rows(compiling.EAGER)[compiling.NEW_MODEL]["times the peer's"]
    waits = "; ".join(_lead(1 / _number(cell)) for cell in (first, later))
    yield "The first answer, compiling included; each further model of that size", waits, PEER

    races = _rows(batches.TITLE).values()
    leads = lambda column: [_number(r[batches.IN_TURN]) / _number(r[column]) for r in races]
    yield (
        "Four warm batches by `minimize_batch`, to the peers' `gtol`; by default",
        "; ".join(_leads(leads(column)) for column in (batches.ALL_CORES, batches.EXAMINED)),
        "the best of five under `lax.map`, on one core",
    )
    spots = _rows(fits.SPOTS)[fits.DEFAULT]["times faster than optimistix"]
    harder = [row["times faster"] for row in _rows(hard_fits.TITLE).values()]
    yield (
        "Five kinds of warm batches of fits, with 4 to 16 parameters and error bars",
        _leads(list(map(_number, [spots, *harder]))),
        f"{fits.PEER}, on one core, with no error bars",
    )
    ms = {name: _number(row["ms"]) for name, row in _rows("`chain`, n = 1,000,000").items()}
    ours = ms["jaxqn, pairs in float64"], ms["jaxqn L-BFGS"]
    yield (
        "L-BFGS on a million variables in float64; with its default of pairs in float32",
        "; ".join(_lead(ms["optax L-BFGS"] / own) for own in ours),
        "optax",
    )


def rows() -> list[tuple]:
    return [*_accuracy(), *_speed()]


if __name__ == "__main__":
    manual.table(TITLE, ("measure", "jaxqn", "peers"), rows())
