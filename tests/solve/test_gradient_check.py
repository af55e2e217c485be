"""`check_gradient`."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxqn


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("library", [jnp, np], ids=["autodiff", "differences"])
def test_check_gradient_names_the_wrong_entry(library, dtype):
    x = {"w": np.array([[1, 2], [3, 0.5]], dtype), "b": np.array(1e-3, dtype)}
    fun = lambda x, k: k * library.sum(library.sin(library.asarray(x["w"]))) + library.log(x["b"])
    right = lambda x, k: {"w": k * jnp.cos(x["w"]), "b": 1 / x["b"]}
    wrong = lambda x, k: {**right(x, k), "w": right(x, k)["w"].at[1, 0].multiply(1.05)}
    good, bad = (jaxqn.check_gradient(fun, x, (2.0,), jac=jac) for jac in (right, wrong))
    assert good and not bad and bad.worst == "x['w'][1, 0]"
    assert bad.against == ("autodiff" if library is jnp else "differences")
