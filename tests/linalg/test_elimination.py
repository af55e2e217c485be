import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxqn.linalg.elimination import Elimination

eliminated = jax.jit(lambda rows, sizes: Elimination.of(rows, sizes, np.finfo(float).eps))


@pytest.mark.parametrize("rank", range(5))
def test_the_rank_and_the_null_space_in_any_units(rank):
    rng = np.random.default_rng(rank)
    plain = rng.normal(size=(4, rank)) @ rng.normal(size=(rank, 6))
    sizes, units = 10 ** rng.uniform(-8, 8, 6), 10 ** rng.uniform(-8, 8, (4, 1))
    found = eliminated(units * plain / sizes, sizes)
    basis = np.asarray(found.null_basis(np.ones(6, bool))) * sizes / sizes[:, None]
    assert found.rank == rank and np.linalg.matrix_rank(basis) == 6 - rank
    assert_allclose(plain @ basis, 0, atol=1e-12)
    given = plain @ rng.normal(size=6)
    assert_allclose(plain @ (found.solution(units[:, 0] * given) / sizes), given, atol=1e-12)
