"""How results display."""

import jax.numpy as jnp
import numpy as np

import jaxqn


def test_html_escapes_names_and_stays_small():
    start = {f"<b>{k}": np.ones(100) for k in range(30)}
    result = jaxqn.minimize(lambda x: jnp.sum(x["<b>0"] ** 2), start, maxiter=0)
    page = result._repr_html_()
    assert "<b>" not in page and "&lt;b&gt;0" in page and "18 more" in page
