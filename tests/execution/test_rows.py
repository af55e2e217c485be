"""A function on the rows of a batch, against NumPy."""

import functools

import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jaxqn.execution import rows
from jaxqn.execution.rows import Own

TABLE, SHARED = np.arange(600.0).reshape(300, 2), np.array([10.0, 20.0])


def test_what_depends_on_no_row_stays_shared():
    function = lambda row, shared: (row + shared, 2 * shared)
    own, shared = jax.jit(functools.partial(rows.at_once, function))(Own(TABLE), SHARED)
    assert_array_equal(own.rows, TABLE + SHARED)
    assert_array_equal(shared, 2 * SHARED)
    assert_array_equal(rows.spread((own, shared), 300)[1], np.tile(2 * SHARED, (300, 1)))


@pytest.mark.parametrize("wide", [False, True])
def test_each_chosen_row_is_taken_once_and_no_other(wide):
    update = jax.jit(functools.partial(rows.updated, lambda state, step: state + step, wide))
    fresh = jax.jit(functools.partial(rows.computed, lambda row: row + 1, wide))
    chosen = np.random.default_rng(0).permutation(300).astype(np.int32)
    for count in map(np.int32, (0, 1, 128, 131, 300)):
        taken = np.isin(np.arange(300), chosen[:count])[:, None]
        assert_array_equal(update(chosen, count, Own(TABLE), SHARED).rows, TABLE + taken * SHARED)
        assert_array_equal(fresh(chosen, count, Own(TABLE)).rows, taken * (TABLE + 1))
