"""Every method at its defaults, on unconstrained CUTEst and on NIST."""

from bench import cutest, nist, peers
from bench.measure import table
from jaxqn.solve import methods


def row(name: str) -> tuple:
    indices = cutest.problems(bounded=False)
    found = cutest.outcomes(cutest.in_jax(peers.ours, method=name), indices)
    (score,) = nist.scores(method=name)
    solved = sum(outcome.solved for outcome in found)
    return name, solved, cutest.against_scipy(found, indices, "bfgs"), *score[:3]


def run() -> None:
    table(
        "The family",
        (
            "method",
            "CUTEst solved, of 123",
            "evaluations / SciPy BFGS's",
            "NIST right, of 54",
            "NIST false successes",
            "NIST evaluations",
        ),
        map(row, methods.NAMES),
    )
