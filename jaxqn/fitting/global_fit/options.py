"""The option `shared`, and what it means for the other options."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxqn.arrays.trees import PyTree, is_traced
from jaxqn.data import intake, per_variable
from jaxqn.data.layout import Layout
from jaxqn.fitting.global_fit.elimination import Places
from jaxqn.loop.state import Solver
from jaxqn.solve import fit_phases
from jaxqn.solve import options as solve_options

_REFUSED = "method", "manifold", "constraints", "warm_start", "history", "callback", "starts"
_OF_THE_WHOLE = "fixed", "gtol", "maxiter", "maxfun"
_ROW_ITERATIONS = 1000  # at one value of the shared parameters


class Sharing(NamedTuple):
    """The option `shared`, checked, with the options that apply to the joint fit."""

    places: Places
    options: dict[str, Any]
    errors: Any

    @classmethod
    def of(
        cls, shared: Any, layout: Layout, options: dict, mapped: set[str], errors: Any
    ) -> "Sharing | None":
        if is_traced(shared):
            raise ValueError("`shared` shapes the program, so it must not be traced.")
        mask = per_variable.fixed_mask(layout, shared, "shared")
        if mask is None or not mask.any():
            return None
        for name in _REFUSED:
            if options.get(name) is not None and options[name] is not False:
                raise ValueError(f"A fit with `shared` cannot take `{name}`. Leave it out.")
        if errors == "robust":
            raise ValueError("A fit with `shared` has no robust errors. Leave `errors` out.")
        for name in mapped.intersection(_OF_THE_WHOLE):
            raise ValueError(f"With `shared`, `{name}` is of the whole fit, and cannot be mapped.")
        whole = {name: options.get(name) for name in _OF_THE_WHOLE}
        fixed = per_variable.fixed_mask(layout, whole["fixed"])
        whole["fixed"] = np.zeros_like(mask) if fixed is None else fixed
        return cls(tuple(np.flatnonzero(mask).tolist()), whole, errors)

    def for_rows(self, layout: Layout) -> dict[str, Any]:
        """The options of a row's own fit."""
        fixed = self.options["fixed"] | np.isin(np.arange(layout.size), self.places)
        return {"fixed": layout.per_variable(fixed), "maxiter": _ROW_ITERATIONS, "maxfun": None}

    def solver(self, of_rows: Solver) -> Solver:
        layout = Layout.of(jax.ShapeDtypeStruct((len(self.places),), of_rows.layout.dtype))
        options = self.options | {"fixed": self.options["fixed"][np.array(self.places)]}
        return solve_options.build(layout, of_rows.eps, method=fit_phases.STEP, **options).solver


def a_start_each(p0: PyTree, shape: tuple[int, ...], mapped: bool) -> tuple[PyTree, Layout]:
    """The start with the axes of the batch, and the layout of one row's."""

    def spread(leaf: Any) -> Any:
        xp = jnp if isinstance(leaf, jax.Array) else np
        return leaf if mapped and np.ndim(leaf) else xp.broadcast_to(leaf, shape + np.shape(leaf))

    Layout.of(p0 := intake.start(p0, "p0"), "p0")
    p0 = jax.tree.map(spread, p0)
    row = lambda leaf: jax.ShapeDtypeStruct(leaf.shape[len(shape) :], leaf.dtype)
    return p0, Layout.of(jax.tree.map(row, p0), "p0")
