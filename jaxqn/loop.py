"""The one loop. A pass evaluates the objective once, at the trial point, and acts on it.

A pass is free of branches and leaves a finished run as it is, so a batch can take passes in
lockstep while each problem is at its own point of its own search.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqn import callbacks, history, problem, stopping, trees
from jaxqn.curvature import safeguards
from jaxqn.curvature.base import Aim, Curvature, Pair, Restart
from jaxqn.curvature.initial import FromHessian
from jaxqn.curvature.model import inverse
from jaxqn.layout import Layout
from jaxqn.linalg import dot, max_norm
from jaxqn.ops import lazily, once, select, where
from jaxqn.problem import Point
from jaxqn.search.base import Search, Trial
from jaxqn.spaces.base import Ray, Secant, Space
from jaxqn.status import Status
from jaxqn.tracing import Traced
from jaxqn.trees import PyTree, node, static

# Restarts that only confirm a solution should not cost the caller the curvature learnt on the
# way. Up to this many entries, a spare copy is cheap enough to carry through every pass.
_SPARE_SIZE = 2**18


@node
class Solver:
    """A method's three parts and the rule that stops it."""

    curvature: Curvature
    space: Space
    rule: stopping.Rule
    cold: Array  # the curvature knows no scale for the first step
    search: Search = static()
    safeguard: str | None = static()
    layout: Layout = static()
    history_length: int = static(default=0)
    history_of_x: bool = static(default=False)
    callback: Callable[..., Any] | None = static(default=None)
    lanes: int | None = static(default=None)  # the width of the pool in a batch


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


def seeded(objective: Traced, solver: Solver, x: Array) -> Solver:
    """The solver with h0="hessian" turned into a matrix."""
    if not isinstance(solver.curvature.h0, FromHessian):
        return solver
    hessian = problem.hessian(objective, solver.space.enter(x)[0])
    h0 = inverse(lax.stop_gradient(hessian), positive=True)
    return dataclasses.replace(solver, curvature=dataclasses.replace(solver.curvature, h0=h0))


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
    return where(_is_passable(solver, ray), x, run.point.x)


def absorb(solver: Solver, run: Run, new: Point, objective: Traced | None = None) -> Run:
    """Judge the evaluated proposal, learn from it, and aim the next."""
    assert run.work is not None
    space, rule, old, new = solver.space, solver.rule, run.point, solver.space.adapt(new)
    ray, search, watch, spare = run.work
    first, step, nfev = run.nfev == 0, search.step, run.nfev + run.running.astype(jnp.int32)

    def lengths() -> tuple[Array, Array]:
        stride = rule.stride(watch, space.magnitude(old.x), ray.direction)
        return stride, jnp.sum(space.magnitude(new.x))

    # The search judges the trial.
    routine = rule.is_routine(watch, new.value, nfev)
    unknown = jnp.full_like(step, jnp.inf), jnp.zeros_like(step)
    stride, extent = lazily(new.x.size, ~routine, lengths, unknown)
    secant = space.secant(old, new, ray, step)
    pair, model = _pair(solver, run, secant)
    noise = stopping.noise(old.value, new.value, rule.eps)
    trial = Trial.measure(new.value - old.value, secant, ray.slope, noise, rule.eps / stride)
    search, good, failed = solver.search.judge(search, trial._replace(model=model))
    # The slope is finite only if the whole gradient is, even along a direction of zeros.
    usable = jnp.isfinite(new.value) & jnp.isfinite(secant.slope) & jnp.isfinite(extent)
    lower = usable & (new.value < old.value)
    runaway = lower & rule.runs_away(watch, extent, new.value)
    tried = run.running & _is_passable(solver, ray)
    moved = once(tried & (good | runaway | (lower & (nfev >= rule.maxfun))))
    accepted = once(moved | (first & run.running))
    point, nit = once(select(accepted, new, old)), run.nit + moved.astype(jnp.int32)

    # The stopping rule is asked.
    event = stopping.Event(
        first=first,
        routine=routine,
        accepted=accepted,
        failed=failed | ~tried,
        runaway=runaway,
        usable=usable,
        trial_gradient=new.gradient,
        stride=stride,
        value=point.value,
        gradient=space.project(point),
        magnitude=lambda: space.magnitude(point.x),
        nit=nit,
        nfev=nfev,
    )
    watch, stalled, status = rule.observe(watch, event)
    status = once(where(run.running, status, run.status))

    # The curvature learns. A trust region's rejected steps teach it too, unless they were wild.
    taken = moved
    if solver.search.steers:
        taken |= tried & (trial.change < -10 * trial.forecast)
    pair, reset = safeguards.screen(
        solver.safeguard, pair._replace(taken=taken), point.x, event.gradient
    )
    restart = _restart(solver, watch, event, stalled, reset, status == Status.RUNNING)
    renewed = restart.now | (first if solver.search.steers else accepted)
    search = select(renewed, solver.search.begin(step.dtype), search)

    def hessian() -> Array:
        assert objective is not None
        return problem.hessian(objective, point.x)

    radius = solver.search.radius(search)
    doubting = watch.doubts > 0 if rule.gtol is None else None
    aim = Aim(event.gradient, accepted, space.free(point), radius, hessian, point, doubting)
    curvature = run.curvature
    if carry := space.transport(old.x, point.x):
        curvature = select(moved, solver.curvature.transport(curvature, carry), curvature)
    curvature, image = solver.curvature.advance(curvature, pair, restart, aim)
    if spare is not None:
        informative = accepted & (watch.doubts == 0) & ~(step * stride < rule.eps ** (2 / 3))
        spare = select(informative, curvature, spare)

    turn = renewed | solver.search.steers
    direction = once(where(turn, space.confine(point, -image), ray.direction))
    if not solver.search.local and (longest := space.longest_step(direction)) is not None:
        search = search._replace(step=where(renewed, jnp.fmin(1, longest), search.step))
    ray = Ray(direction, dot(event.gradient, direction))
    proof = solver.curvature.vouches(curvature, point, *ray, rule.eps)
    if proof is not None and rule.gtol is None:
        status = where(proof & (status == Status.RUNNING), jnp.int32(Status.CONVERGED), status)
    work = Work(ray, search, watch, spare)
    record = run.history
    if record is not None:
        entry = history.History(point.value, max_norm(event.gradient), step * moved, nfev, point.x)
        record = history.record(record, nit, entry, accepted)
    return Run(point, curvature, nit, nfev, status, record, work)


def _pair(solver: Solver, run: Run, secant: Secant) -> tuple[Pair, tuple[Array, Array] | None]:
    """The pair, not yet taken, and what a trust region needs to know of the model."""
    assert run.work is not None
    step, model = run.work.search.step, None
    # A step along -H g gives B s for nothing.
    Bs, sBs = -step * secant.old_gradient, -step * secant.forecast
    if (expected := solver.curvature.expect(run.curvature, secant.s)) is not None:
        Bs, sBs = expected[0], dot(secant.s, expected[0])
        model = secant.forecast + sBs / 2, expected[1]
    old_image = -run.work.ray.direction if solver.space.flat else None
    return Pair(secant.s, secant.y, secant.sy, Bs, sBs, step, jnp.bool(False), old_image), model


def _restart(
    solver: Solver,
    watch: stopping.Watch,
    event: stopping.Event,
    stalled: Array,
    reset: Array | None,
    running: Array,
) -> Restart:
    """Gather the reasons to start afresh: a stall, the first pass, or the safeguard's reset."""
    now = stalled | (event.first & solver.cold)
    opening, to_h0 = event.first, None
    if reset is not None:
        now, opening = now | reset, ~stalled
        to_h0 = None if solver.curvature.h0 is None else opening
    diagonal = functools.partial(solver.rule.diagonal, watch, event, opening)
    guess = opening & (not solver.rule.trusts_start(event.gradient.size))
    return Restart(once(now & running), diagonal, guess, to_h0)


def take_pass(objective: Traced, solver: Solver, run: Run) -> Run:
    trial = problem.evaluate(objective, propose(solver, run))
    after = absorb(solver, run, trial, objective)
    if solver.callback is None:
        return after
    stop = callbacks.ask_host(solver.callback, after.nit > run.nit, iterate(solver, after))
    return stop_if(stop, after)


def iterate(solver: Solver, run: Run) -> callbacks.Iterate:
    """The run as a callback sees it."""
    x, value, _, aux = run.point
    layout, norm = solver.layout, max_norm(solver.space.project(run.point))
    jac = layout.conjugate(layout.unflatten(solver.space.gradient(run.point)))
    return callbacks.Iterate(layout.unflatten(x), value, jac, norm, run.nit, run.nfev, aux)


def stop_if(stop: Array | bool, run: Run) -> Run:
    return run._replace(status=where(stop & run.running, jnp.int32(Status.STOPPED), run.status))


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


def _is_passable(solver: Solver, ray: Ray) -> Array:
    return jnp.isfinite(ray.slope) & ((ray.slope < 0) | solver.search.local)
