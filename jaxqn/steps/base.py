"""The seam between the loop and the method that proposes its trial points."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxqn.arrays.trees import node
from jaxqn.problem.objective import Objective, Point
from jaxqn.search.base import Trial
from jaxqn.spaces.base import Ray, Secant, Space


class Proposal(NamedTuple):
    """The next trial lies `length` along the ray."""

    ray: Ray
    length: Array
    given_up: Array | None = None  # this phase can do no more, and leaves the run to the next


class Restart(NamedTuple):
    """What the termination asks of the step after a pass."""

    now: Array  # progress has stalled, so the curvature is to be discarded
    new_search: Array | bool  # probes have interrupted the search, so it is to begin again
    possible: Array  # the run goes on, with a gradient that can give a diagonal its scale
    # The inverse Hessian to restart from: for the run's first step if the argument is true.
    diagonal: Callable[[Any], Array]
    units_from_x0: bool  # the diagonal for the first step is taken from x0, and is not arbitrary


class Lengths(NamedTuple):
    """The sizes of a trial. On long vectors a `routine` pass does not measure them."""

    routine: Array  # the value has fallen, so neither a stall nor a restart is near
    relative_step: Array  # the length of the search's direction, relative to x
    finite: Array  # all of x is finite
    diverging: Array  # x or the value is on its way to infinity

    @classmethod
    def unmeasured(cls, value: Array) -> "Lengths":
        yes = jnp.bool(True)
        return cls(yes, jnp.full_like(value, jnp.inf), yes, ~yes)


class Attempt(NamedTuple):
    """A trial point that has been evaluated, and not yet judged."""

    space: Space
    old: Point  # where the run stands
    followed: Proposal  # which led from there to the trial
    evaluation: Any  # as `Step.evaluate` gave it
    point: Point  # with its value and gradient as the space defines them
    secant: Secant
    along: Trial  # the change and the slopes along the path, as a search sees them
    lengths: Lengths
    finite: Array  # the point, its value and its gradient all are
    running: Array  # the run is live
    first: Array  # the trial is the start
    own: Array  # it is the step's proposal, and not the start or a probe
    nfev: Array
    eps: tuple[float, float]  # the rounding units of the problem and of x


class Transition(NamedTuple):
    """What a pass has done with its attempt."""

    attempt: Attempt
    search_failed: Array
    diverged: Array
    moved: Array  # an iteration is complete
    accepted: Array  # the trial is now the current point: the run has `moved`, or has just begun
    point: Point  # the current point, whether or not it has changed
    gradient: Array  # projected, at that point
    nit: Array

    @property
    def magnitude(self) -> Array:
        return self.attempt.space.magnitude(self.point.x)


@node
class Step:
    """A run keeps two states for it: a model of the `curvature`, and that of a `search`.

    The first outlasts the run, for `hess_inv` and for warm starts.
    """

    @property
    def local(self) -> bool:
        """Whether it takes its step even uphill, and is never restarted."""
        return False

    @property
    def needs_gradient_at_start(self) -> bool:
        """Whether a run is to step aside from a start whose gradient is not finite."""
        return False

    @property
    def few_passes(self) -> bool:
        """Whether a run usually ends within a handful of expensive passes."""
        return False

    @property
    def long_pass(self) -> bool:
        """Whether its pass has hundreds of operations, even on the smallest problem."""
        return False

    @property
    def stores_inverse(self) -> bool:
        """Whether `inverse_times` needs no factorisation."""
        return False

    @property
    def needs_jacobian(self) -> bool:
        """Whether its `evaluator` takes `Residuals`, and asks only for their `jacobian`."""
        return False

    @property
    def needs_objective(self) -> bool:
        """Whether `prepared` or `advance` asks the objective for more than its evaluation."""
        return False

    @property
    def inherits_curvature(self) -> bool:
        """Whether it can go on from an earlier phase without evaluating the point again."""
        return True

    def prepared(self, objective: Objective, space: Space, x: Array) -> Self:
        """With any option resolved that depends on the start."""
        return self

    def init(self, x: Array) -> Any:
        """The curvature before anything has been evaluated."""
        raise NotImplementedError

    def begin(self, x: Array) -> tuple[Any, Proposal]:
        """The first state of the search, and a proposal that leads nowhere."""
        raise NotImplementedError

    @property
    def evaluator(self) -> Callable[[Any, Array], Any]:
        """From the objective and a trial point, all that the step needs to know of that point.

        Steps that need the same give equal functions, and so share the compiled objective.
        """
        return _value_and_gradient

    def point_of(self, evaluation: Any) -> Point:
        return evaluation

    def completed(self, search: Any, old: Point, new: Point, probing: Any) -> Point:
        """The evaluated trial `new`, with the estimates of multipliers that go with it."""
        return new

    def judge(self, curvature: Any, search: Any, attempt: Attempt) -> tuple[Any, Array, Array]:
        """The search's next state, whether it accepts the trial, and whether it has failed."""
        raise NotImplementedError

    def advance(
        self, objective: Any, curvature: Any, search: Any, now: Transition, restart: Restart | None
    ) -> tuple[Any, Any, Proposal]:
        """The curvature and the search after a pass, and the next trial."""
        raise NotImplementedError

    def finish(self, curvature: Any) -> Any:
        """The curvature as a result keeps it."""
        return curvature

    def inverse_times(self, curvature: Any, vector: Array) -> Array:
        """The estimate of the inverse Hessian times a vector, for a finished curvature."""
        raise NotImplementedError


def _value_and_gradient(objective: Objective, x: Array) -> Point:
    return objective.evaluate(x)
