"""Every method at its defaults, on unconstrained CUTEst and on NIST."""

from bench import cutest, cutest_problems, nist, peers
from bench.manual import table
from jaxqn.solve import methods


def row(name: str) -> tuple:
    problems = cutest_problems.small(bounded=False)
    found = cutest.outcomes(cutest.in_jax(peers.ours, method=name), problems)
    (score,) = nist.scores(method=name)
    solved = sum(outcome.solved for outcome in found)
    return name, solved, cutest.against_scipy(found, problems, "BFGS"), *score[:3]


def run() -> None:
    table(
        "The family",
        (
            "method",
            "CUTEst solved",
            "evaluations / SciPy BFGS's",
            "NIST right, of 54",
            "NIST false successes",
            "NIST evaluations",
        ),
        map(row, methods.NAMES),
    )
