"""How often `starts=` finds the best minimum."""

from bench.manual import table
from bench.multimodal import PROBLEMS
from bench.starts import race

SEEDS = 100


def run() -> None:
    found = lambda problem: sum(race(problem, seed)[:2].astype(int) for seed in range(SEEDS))
    rows = ((name, *found(problem)) for name, problem in PROBLEMS.items())
    table("Best minima found, of 100", ("", "jaxqn", "`differential_evolution`"), rows)
