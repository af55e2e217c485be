"""What a run hands back."""

import copy
import dataclasses
from typing import Any, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn.arrays.trees import PyTree, node, static, transfers_on_purpose
from jaxqn.data.layout import Layout
from jaxqn.data.precision import keeping_digits
from jaxqn.loop.history import History
from jaxqn.loop.state import Run, Solver, iterate
from jaxqn.problem.objective import Jacobian
from jaxqn.report import frames, indexing, text
from jaxqn.status import Status
from jaxqn.steps.base import Step


class Copyable:
    """A pytree whose copies are exact, where a pickle would keep only its record."""

    def __copy__(self) -> Self:
        return jax.tree.map(lambda leaf: leaf, self)

    def __deepcopy__(self, memo: dict) -> Self:
        return jax.tree.map(lambda leaf: copy.deepcopy(leaf, memo), self)


@node
class State(Copyable):
    """A run between two iterations: a pytree that `step` advances and `result` reads.

    It shows `x`, `fun`, `nit`, `status` and `done`. Its other fields are internal.

    >>> state = jaxqn.init(lambda x: (x - 2) ** 2, 0.0)
    >>> print(state.nit, state.fun, state.done)
    0 4.0 False
    """

    solver: Solver
    run: Run
    jac: Jacobian = static(default=None)
    has_aux: bool = static(default=False)
    constraints: tuple = static(default=())  # their functions, for `step`

    @property
    def x(self) -> PyTree:
        return self.solver.layout.unflatten(self.run.point.x)

    @property
    def fun(self) -> Array:
        return self.run.point.value

    @property
    def nit(self) -> Array:
        return self.run.nit

    @property
    def status(self) -> Array:
        return self.run.status

    @property
    @transfers_on_purpose
    def done(self) -> Array:
        return ~self.run.running


@node
class InverseHessian(Copyable):
    """The method's estimate of the inverse Hessian, as an operator.

    It is made to steer the search and need not be near the true one, so never take standard
    errors from it. Variables are in the order of `jax.tree.leaves(x)`, each leaf ravelled, and a
    complex leaf as its real and then its imaginary parts.

    >>> H = jaxqn.minimize(lambda x: jnp.sum(2 * x**2), jnp.ones(1)).hess_inv
    >>> print(H.todense().round(3), (H @ jnp.array([8.0])).round(3))
    [[0.25]] [2.]
    """

    state: State

    @property
    def shape(self) -> tuple[int, ...]:
        return self.state.nit.shape + (self.state.solver.layout.size,) * 2

    def __matmul__(self, other: PyTree) -> PyTree:
        """Apply it to a pytree shaped like `x`, a flat vector, or the columns of a matrix."""
        return keeping_digits(self, lambda: self._times(other))

    def _times(self, other: PyTree) -> PyTree:
        layout, batch = self.state.solver.layout, self.state.nit.shape
        if layout.matches(other):
            return layout.unflatten(self._of_rows(layout.flatten(other)[None])[..., 0, :])
        if np.shape(other)[:1] == (layout.size,) and np.ndim(other) <= 2 and not batch:
            columns = jnp.asarray(other, layout.dtype).reshape(layout.size, -1)
            return self._of_rows(columns.T).T.reshape(np.shape(other))
        raise ValueError(
            f"`hess_inv @ v` needs `v` shaped like one `x` ({layout}), or flat with {layout.size} "
            "rows. To give each problem of a batch its own `v`, use `jax.vmap`."
        )

    def todense(self) -> Array:
        """The full matrix."""
        layout = self.state.solver.layout
        return keeping_digits(self, lambda: self._of_rows(jnp.eye(layout.size, dtype=layout.dtype)))

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.array(self.todense(), dtype)

    def __repr__(self) -> str:
        return f"InverseHessian(shape={self.shape})"

    def _of_rows(self, rows: Array) -> Array:
        solver, run = self.state.solver, self.state.run
        return _images(solver.step, run.curvature, rows, np.ndim(run.nit))


@jax.jit(static_argnums=3)
def _images(step: Step, curvature: Any, rows: Array, batch_dims: int) -> Array:
    """H times each row, for each problem."""

    def one(step: Step, curvature: Any) -> Array:
        return jax.vmap(lambda row: step.inverse_times(curvature, row))(rows)

    for _ in range(batch_dims):
        one = jax.vmap(one)
    return one(step, curvature)


@node
class Result(Copyable):
    """The outcome of a solve, or of a batch of them, which is indexed as an array is.

    It is a pytree. `x`, `fun`, `jac` and `aux` all belong to the best point accepted. Without a
    `gtol`, a success has been examined, and `flat` marks the variables that do not matter there.

    >>> result = jaxqn.minimize(lambda x: (x - 2) ** 2, 0.0)
    >>> print(result.x, result.success, result.message)
    2.0 True Converged.
    >>> result = jaxqn.minimize(lambda x: (x[0] - 2) ** 2, jnp.ones(2))
    >>> print(result.flat, result.message)
    [False  True] Converged. The value does not depend on x[1] here.
    """

    x: PyTree  #: The solution, shaped like the start.
    fun: Array  #: The value there.
    jac: PyTree  #: The gradient there, shaped like `x`.
    gradient_norm: Array  #: The largest entry of the projected gradient, in absolute value.
    success: Array  #: Whether the status is `CONVERGED`.
    status: Array  #: The number of a `Status`.
    nit: Array  #: The number of iterations.
    nfev: Array  #: The number of evaluations, each of the value with its gradient.
    aux: PyTree  #: What the function returned beside its value, under `has_aux`.
    active: PyTree  #: Like `x`: -1 on the lower bound, 1 on the upper, else 0. Or None.
    history: History | None  #: If it was asked for.
    state: State
    flat: PyTree = None  #: Like `x`: True where a variable has stopped affecting the value.

    @property
    def hess_inv(self) -> InverseHessian:
        """The final estimate of the inverse Hessian. It costs nothing unless used."""
        return InverseHessian(self.state)

    @property
    def multipliers(self) -> PyTree:
        """Shaped like `constraints`: the derivative of `fun` by each active limit, and else 0.

        It is None without constraints.
        """
        found, space = self.state.run.point.constraints, cast(Any, self.state.solver.space)
        return found and space.limits.form.unflatten(found.multipliers)

    @property
    def violation(self) -> Array:
        """The most by which a constraint passes its limit, in its own units."""
        found, space = self.state.run.point.constraints, cast(Any, self.state.solver.space)
        if found is None:
            return keeping_digits(self, lambda: jnp.zeros_like(self.fun))
        return keeping_digits(self, lambda: jnp.abs(space.limits.excess(found.values)).max(-1))

    @property
    def hits(self) -> Array:
        """How many of the `starts` reached this value. Without that option it is 1."""
        tally = self.state.run.tally
        return (
            keeping_digits(self, lambda: jnp.ones_like(self.nit)) if tally is None else tally.hits
        )

    @property
    def message(self) -> str:
        """Why the run stopped, what to try, and what is `flat`. A batch has a line a status."""
        return text.message(self)

    def to_frame(self) -> Any:
        """A pandas frame with a row for each problem, and a column for each variable.

        >>> print(list(jaxqn.minimize(lambda p: (p["a"] - 2) ** 2, {"a": 0}).to_frame()))
        ['a', 'fun', 'success', 'status', 'flat', 'nit', 'nfev']
        """
        return frames.frame(frames.Table.of(self, {}, {"fun": self.fun}))

    def to_xarray(self) -> Any:
        """The columns of `to_frame` as an xarray Dataset, with a dim for each axis of the batch.

        >>> results = jax.vmap(lambda x0: jaxqn.minimize(jnp.cosh, x0))(jnp.arange(3.0))
        >>> results.to_xarray().success.dims
        ('dim_0',)
        """
        return frames.dataset(frames.Table.of(self, {}, {"fun": self.fun}))

    def __getitem__(self, index: Any) -> "Result":
        return indexing.taken(self, indexing.whole_index(index, np.shape(self.status)))

    def __repr__(self) -> str:
        return text.text(*text.describe(self))

    def _repr_html_(self) -> str:
        return text.table(self, *text.describe(self))


def assemble(solver: Solver, run: Run) -> Result:
    """The result of one problem."""
    history = run.history
    if history is not None and history.x is not None:
        history = history._replace(x=solver.layout.unflatten(history.x))
    active = solver.space.active(run.point.x)
    success = run.status == Status.CONVERGED
    flat = jnp.zeros(solver.layout.size, bool) if run.flat is None else run.flat & success
    return Result(
        **iterate(solver, run)._asdict(),
        success=success,
        status=run.status,
        active=None if active is None else solver.layout.per_variable(active),
        flat=solver.layout.marks(flat),
        history=history,
        state=State(dataclasses.replace(solver, callback=None), run._replace(history=None)),
    )


def in_layout(result: Result, layout: Layout) -> Result:
    """The result of a flat vector, for the pytree that the vector stood for.

    NumPy splits it, since XLA would compile a kernel for each leaf.
    """
    if (solver := result.state.solver).layout == layout:
        return result
    split = lambda way, vector: None if vector is None else jax.device_put(way(np.asarray(vector)))
    if (history := result.history) is not None:
        history = history._replace(x=split(layout.unflatten, history.x))
    return dataclasses.replace(
        result,
        x=split(layout.unflatten, result.x),
        jac=split(lambda vector: layout.conjugate(layout.unflatten(vector)), result.jac),
        active=split(layout.per_variable, result.active),
        flat=split(layout.marks, result.flat),
        history=history,
        state=State(dataclasses.replace(solver, layout=layout), result.state.run),
    )
