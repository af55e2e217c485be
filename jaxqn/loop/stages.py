"""One pass of the loop: evaluate a trial, judge it, move, decide, and choose the next trial.

A pass leaves a finished run as it is. So a batch can take passes in lockstep, while each problem is
at its own point of its own search.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxqn.arrays.ops import flushed, is_positive, select, where
from jaxqn.arrays.pseudorandom import pseudorandom_like
from jaxqn.compat.xla import fusion_barrier
from jaxqn.linalg.products import max_norm
from jaxqn.loop import callbacks, history
from jaxqn.loop.state import Run, Solver, Work, iterate, stop_if
from jaxqn.problem.objective import Objective
from jaxqn.search.base import Trial, value_noise
from jaxqn.steps.base import Attempt, Transition
from jaxqn.termination.base import Branch, plain_branch


def take_pass(
    objective: Objective,
    solver: Solver,
    run: Run,
    branch: Branch = plain_branch,
    fuse: Callable[[Callable], Callable] = lambda function: function,
) -> Run:
    """Evaluate the objective once, and act on it. `branch` and `fuse` change only the speed."""
    evaluation = solver.step.evaluator(objective, trial_point(solver, run))
    absorbed = fuse(lambda run, evaluation: absorb(solver, run, evaluation, objective, branch))
    after = absorbed(run, evaluation)
    if objective.program.has_checks:
        trial = solver.step.point_of(evaluation)
        failed = run.running & objective.fails_a_check(trial.x)
        after = select(failed, stop_if(True, run)._replace(point=trial), after)
    if solver.callback is None:
        return after
    stop = callbacks.ask_host(solver.callback, after.nit > run.nit, iterate(solver, after))
    return stop_if(stop, after)


def trial_point(solver: Solver, run: Run) -> Array:
    """The point to evaluate next."""
    ray, length, _ = run.live.proposal
    point, probing = run.point, solver.termination.is_probing(run.live.termination)
    moves, direction = _can_follow(solver, run) | probing, ray.direction
    if solver.step.needs_gradient_at_start:
        sidesteps = ~run.started & (run.nfev == 1)
        direction = where(sidesteps, _sidestep(solver, point.x), direction)
        moves, length = moves | sidesteps, where(sidesteps, 1, length)
    origin = point._replace(x=solver.termination.origin(run.live.termination, point.x, direction))
    x = solver.layout.round(solver.space.move(origin, direction, length))
    return where(moves, x, point.x)


def _sidestep(solver: Solver, x: Array) -> Array:
    """A small step off a start that has a value but no gradient, as a norm has at zero.

    It is as long as the step of a forward difference, and in no special direction.
    """
    size, active = solver.space.magnitude(x), solver.space.active(x)
    step = (
        solver.layout.eps**0.5 * where(is_positive(size), size, 1) * jnp.abs(pseudorandom_like(x))
    )
    return solver.space.tangent(x, step if active is None else where(active > 0, -step, step))


def absorb(
    solver: Solver, run: Run, evaluation: Any, objective: Any = None, branch: Branch = plain_branch
) -> Run:
    """The run after its trial point has been evaluated. Only Newton's method needs `objective`."""
    step, termination, (_, search, monitor) = solver.step, solver.termination, run.live
    attempt = measure(solver, run, evaluation)
    search, acceptable, failed = step.judge(run.curvature, search, attempt)
    observation = termination.observe(monitor, attempt, branch)
    now = move(solver, run, attempt, acceptable, failed, observation.accept)
    decision = termination.decide(observation, now)
    curvature, search, proposal = step.advance(
        objective, run.curvature, search, now, decision.restart
    )
    monitor, proposal = termination.choose(decision, now, proposal, branch)

    status = fusion_barrier(where(attempt.running, decision.status, run.status))
    record, work = run.history and _recorded(run.history, now), Work(proposal, search, monitor)
    return Run(now.point, curvature, now.nit, attempt.nfev, status, record, work)


def measure(solver: Solver, run: Run, evaluation: Any) -> Attempt:
    """The trial, compared with the point that the run stands at."""
    space, termination, eps = solver.space, solver.termination, solver.eps
    (ray, length, _), monitor, running = run.live.proposal, run.live.termination, run.running
    new = solver.step.point_of(evaluation)
    old, new = run.point, space.adapt(new._replace(gradient=flushed(new.gradient)))
    probing = termination.is_probing(monitor)
    new = solver.step.completed(run.live.search, old, new, probing)
    nfev = run.nfev + running.astype(jnp.int32)
    lengths = termination.measure(monitor, space, old, new, ray.direction, nfev)
    secant = space.secant(old, new, ray, length)
    noise, resolution = value_noise(old.value, new.value, eps), eps / lengths.relative_step
    along = Trial.measure(new.value - old.value, secant, ray.slope, noise, resolution)
    # The slope is finite only if the whole gradient is, even along a direction of zeros.
    finite = jnp.isfinite(new.value) & jnp.isfinite(secant.slope) & lengths.finite
    if solver.step.needs_gradient_at_start:  # a pass that finds none there changes only the count
        has_value = jnp.isfinite(new.value) & lengths.finite
        running &= ~((nfev == 1) & (termination.maxfun > 1) & has_value & ~finite)
    own = running & _can_follow(solver, run) & jnp.logical_not(probing)
    path = space, old, run.live.proposal, evaluation, new, secant, along, lengths
    return Attempt(*path, finite, running, ~run.started, own, nfev, (eps, solver.layout.eps))


def move(
    solver: Solver, run: Run, attempt: Attempt, acceptable: Array, failed: Array, to_probe: Any
) -> Transition:
    """Go to the trial if the step or the termination accepts it, or if it is lower and the last."""
    lower = attempt.finite & (attempt.point.value < run.point.value)
    diverged = lower & attempt.lengths.diverging
    last_chance = lower & (attempt.nfev >= solver.termination.maxfun)
    moved = fusion_barrier(attempt.own & (acceptable | diverged | last_chance) | to_probe)
    accepted = fusion_barrier(moved | (attempt.first & attempt.running))
    point = fusion_barrier(select(accepted, attempt.point, run.point))
    arrival = point, solver.space.project(point), run.nit + moved.astype(jnp.int32)
    return Transition(attempt, failed | ~attempt.own, diverged & moved, moved, accepted, *arrival)


def _can_follow(solver: Solver, run: Run) -> Array:
    slope = run.live.proposal.ray.slope
    return jnp.isfinite(slope) & ((slope < 0) | solver.step.local)


def _recorded(record: history.History, now: Transition) -> history.History:
    point, length = now.point, where(now.moved, now.attempt.followed.length, 0)
    entry = history.History(point.value, max_norm(now.gradient), length, now.attempt.nfev, point.x)
    # A second phase begins by evaluating its iterate again, and that has its entry already.
    return history.record(record, now.nit, entry, now.moved | now.accepted & (now.nit == 0))
