"""The one loop. A pass evaluates the objective once, at the trial point, and acts on it.

A pass is free of branches and leaves a finished run as it is, so a batch can take passes in
lockstep while each problem is at its own point of its own search.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqn import callbacks, history, stopping, trees
from jaxqn.curvature.base import Curvature, Pair, Restart
from jaxqn.layout import Layout
from jaxqn.linalg import dot, max_norm
from jaxqn.problem import Point, evaluate
from jaxqn.search.base import Search, Trial
from jaxqn.spaces.base import Ray, Space
from jaxqn.status import Status
from jaxqn.tracing import Traced
from jaxqn.trees import PyTree, lazily, node, once, select, static

# Restarts that only confirm a solution should not cost the caller the curvature learnt on the
# way. Up to this many entries, a spare copy is cheap enough to carry through every pass.
_SPARE_SIZE = 2**18


@node
class Solver:
    """A method's three parts and the rule that stops it."""

    curvature: Curvature
    space: Space
    rule: stopping.Rule
    search: Search = static()
    layout: Layout = static()
    history_length: int = static(default=0)
    history_of_x: bool = static(default=False)
    callback: Callable[..., Any] | None = static(default=None)
    lanes: int | None = static(default=None)  # the width of the pool in a batch
    warm: bool = static(default=False)  # the curvature comes from an earlier run


class Work(NamedTuple):
    """What a run needs only until it ends."""

    ray: Ray
    search: Any
    watch: stopping.Watch
    spare: Any


class Run(NamedTuple):
    point: Point  # the last accepted
    curvature: Any
    nit: Array
    nfev: Array
    status: Array
    history: history.History | None
    work: Work | None

    @property
    def running(self) -> Array:
        return self.status == Status.RUNNING


def start(solver: Solver, x: Array, aux: PyTree, curvature: Any = None) -> Run:
    """A run whose first pass will evaluate `x`. `aux` gives the shapes of the objective's aux."""
    x, status = solver.space.enter(x)
    nan, none = jnp.asarray(jnp.nan, x.dtype), jnp.int32(0)
    curvature = solver.curvature.init(x) if curvature is None else curvature
    confirms = solver.rule.gtol is None and trees.size(curvature) <= _SPARE_SIZE
    work = Work(
        ray=Ray(jnp.zeros_like(x), nan),
        search=solver.search.begin(x.dtype),
        watch=solver.rule.begin(solver.space.magnitude(x)),
        spare=curvature if confirms else None,
    )
    record = None
    if solver.history_length:
        record = history.empty(solver.history_length, x, solver.history_of_x)
    point = Point(x, nan, jnp.full_like(x, jnp.nan), trees.zeros(aux))
    return Run(point, curvature, none, none, status, record, work)


def propose(solver: Solver, run: Run) -> Array:
    """The point to evaluate next."""
    assert run.work is not None
    ray = run.work.ray
    x = solver.layout.round(solver.space.move(run.point, ray.direction, run.work.search.step))
    return jnp.where(_descends(ray), x, run.point.x)


def absorb(solver: Solver, run: Run, new: Point) -> Run:
    """Judge the evaluated proposal, learn from it, and aim the next."""
    assert run.work is not None
    space, rule, old = solver.space, solver.rule, run.point
    ray, search, watch, spare = run.work
    first, step, new = run.nfev == 0, search.step, space.adapt(new)
    nfev = run.nfev + run.running.astype(jnp.int32)

    def lengths() -> tuple[Array, Array]:
        stride = rule.stride(watch, space.magnitude(old.x), ray.direction)
        return stride, jnp.sum(space.magnitude(new.x))

    routine = rule.is_routine(watch, new.value, nfev)
    unknown = jnp.full_like(step, jnp.inf), jnp.zeros_like(step)
    stride, extent = lazily(new.x.size, ~routine, lengths, unknown)
    secant = space.secant(old, new, ray, step)
    noise = stopping.noise(old.value, rule.eps)
    trial = Trial.measure(new.value - old.value, secant, ray.slope, noise, rule.eps / stride)
    search, good, failed = solver.search.judge(search, trial)
    # The slope is finite only if the whole gradient is, even along a direction of zeros.
    usable = jnp.isfinite(new.value) & jnp.isfinite(secant.slope) & jnp.isfinite(extent)
    lower = usable & (new.value < old.value)
    runaway = lower & rule.runs_away(watch, extent, new.value)
    moved = run.running & _descends(ray) & (good | runaway | (lower & (nfev >= rule.maxfun)))
    moved = once(moved)
    accepted = once(moved | (first & run.running))
    point = once(select(accepted, new, old))
    gradient = space.project(point)
    nit = run.nit + moved.astype(jnp.int32)

    event = stopping.Event(
        first=first,
        routine=routine,
        accepted=accepted,
        failed=failed | ~_descends(ray),
        runaway=runaway,
        usable=usable,
        trial_gradient=new.gradient,
        stride=stride,
        value=point.value,
        gradient=gradient,
        magnitude=lambda: space.magnitude(point.x),
        nit=nit,
        nfev=nfev,
    )
    watch, restart, status = rule.observe(watch, event)
    status = once(jnp.where(run.running, status, run.status))
    if solver.curvature.h0 is None and not solver.warm:
        restart |= first
    restart = once(restart & (status == Status.RUNNING))

    old_image = -ray.direction if space.flat else None
    pair = Pair(secant.s, secant.y, secant.sy, moved, -step * secant.forecast, old_image)
    curvature, image = solver.curvature.advance(
        run.curvature, pair, Restart(restart, lambda: rule.diagonal(watch, event)), gradient
    )
    if spare is not None:
        informative = accepted & (watch.doubts == 0) & ~(step * stride < rule.eps ** (2 / 3))
        spare = select(informative, curvature, spare)

    turn = accepted | restart
    direction = once(jnp.where(turn, space.confine(point, -image), ray.direction))
    work = Work(
        ray=Ray(direction, dot(gradient, direction)),
        search=select(turn, solver.search.begin(step.dtype), search),
        watch=watch,
        spare=spare,
    )
    record = run.history
    if record is not None:
        entry = history.History(point.value, max_norm(gradient), step * moved, nfev, point.x)
        record = history.record(record, nit, entry, accepted)
    return Run(point, curvature, nit, nfev, status, record, work)


def take_pass(objective: Traced, solver: Solver, run: Run) -> Run:
    after = absorb(solver, run, evaluate(objective, propose(solver, run)))
    if solver.callback is None:
        return after
    stop = callbacks.ask_host(solver.callback, after.nit > run.nit, iterate(solver, after))
    return stop_if(stop, after)


def iterate(solver: Solver, run: Run) -> callbacks.Iterate:
    """The run as a callback sees it."""
    x, value, gradient, aux = run.point
    layout, norm = solver.layout, max_norm(solver.space.project(run.point))
    jac = layout.conjugate(layout.unflatten(gradient))
    return callbacks.Iterate(layout.unflatten(x), value, jac, norm, run.nit, run.nfev, aux)


def stop_if(stop: Array | bool, run: Run) -> Run:
    return run._replace(status=jnp.where(stop & run.running, jnp.int32(Status.STOPPED), run.status))


def finish(run: Run) -> Run:
    """Drop what only a live run needs."""
    curvature = run.curvature
    if run.work is not None and run.work.spare is not None:
        curvature = select(run.work.watch.doubts > 0, run.work.spare, curvature)
    return run._replace(curvature=curvature, work=None)


def advance(objective: Traced, solver: Solver, run: Run, until: Array | None = None) -> Run:
    """Take passes until the run ends, or has evaluated its start and made `until` iterations."""

    def unfinished(run: Run) -> Array:
        if until is None:
            return run.running
        return run.running & ((run.nit < until) | (run.nfev == 0))

    return lax.while_loop(unfinished, lambda run: take_pass(objective, solver, run), run)


def _descends(ray: Ray) -> Array:
    return (ray.slope < 0) & (ray.slope > -jnp.inf)
