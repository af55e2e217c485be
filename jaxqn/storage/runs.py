"""A state, as a record and back."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqn import manifolds
from jaxqn.data.layout import Layout
from jaxqn.loop.history import History
from jaxqn.loop.state import Run, Solver, Tally, Work
from jaxqn.problem.objective import Constraints, Point
from jaxqn.report.results import State
from jaxqn.solve.lost import Lost
from jaxqn.solve.options import termination
from jaxqn.spaces.base import Ray, Space
from jaxqn.spaces.box import Box
from jaxqn.spaces.feasible import Feasible, Limits
from jaxqn.spaces.orthant import Orthant
from jaxqn.spaces.riemannian import Riemannian
from jaxqn.steps.base import Proposal
from jaxqn.steps.quasi_newton import QuasiNewton
from jaxqn.storage import constrained, fields, methods
from jaxqn.storage.values import Record, seal, unseal
from jaxqn.termination.examination.rule import Monitor
from jaxqn.termination.progress import Progress


def write(state: State) -> Record:
    solver, run, rule = state.solver, state.run, state.solver.termination
    curvature, search, of_step = methods.write_step(solver.step, solver.layout, np.shape(run.nit))
    return {
        "variables": write_layout(solver.layout),
        "x": run.point.x,
        "fun": run.point.value,
        "gradient": run.point.gradient,
        "aux": run.point.aux,
        "constraints": run.point.constraints and fields.write(run.point.constraints),
        "nit": run.nit,
        "nfev": run.nfev,
        "status": run.status,
        "history": write_history(run.history),
        "curvature": curvature,
        "learnt": methods.write_learnt(curvature["name"], run.curvature),
        "search": search,
        "space": _write_space(solver.space),
        "options": {
            "gtol": getattr(rule, "gtol", None),
            "maxiter": rule.maxiter,
            "maxfun": rule.maxfun,
            "eps": rule.eps,
            **of_step,
            "history_length": solver.history_length,
            "history_of_x": solver.history_of_x,
            "lanes": None,
            "has_aux": state.has_aux,
            "jac": write_jac(state.jac),
            "constraints": list(map(seal, state.constraints)),
            "callback": solver.callback and seal(solver.callback),
        },
        "resume": run.work and _write_work(solver, run.work),
        "flat": run.flat,
        "on_kink": run.on_kink,
        "tally": run.tally and fields.write(run.tally),
    }


def read(record: Record) -> State:
    layout, options = _read_layout(record["variables"]), record["options"]
    storage, jac = record["curvature"]["name"], options["jac"]
    step = methods.read_step(record["curvature"], record["search"], options)
    limits = options["gtol"], options["maxiter"], options["maxfun"]
    solver = Solver(
        step=step,
        space=_read_space(record["space"], layout),
        termination=termination(step, layout, options["eps"], *limits),
        layout=layout,
        history_length=options["history_length"],
        history_of_x=options["history_of_x"],
        callback=unseal(options["callback"]),
    )
    if found := record.get("constraints"):
        found = fields.read(Constraints, found)
        curvature = constrained.read_learnt(solver, record["learnt"])
    else:
        curvature = methods.read_learnt(storage, record["learnt"])
    run = Run(
        point=Point(record["x"], record["fun"], record["gradient"], record["aux"], found),
        curvature=curvature,
        nit=record["nit"],
        nfev=record["nfev"],
        status=record["status"],
        history=read_history(record["history"]),
        work=record["resume"] and _read_work(solver, record["x"], record["resume"]),
        flat=record.get("flat"),
        on_kink=record.get("on_kink"),
        tally=record.get("tally") and fields.read(Tally, record["tally"]),
    )
    jac = unseal(jac["sealed"], Lost("jac")) if isinstance(jac, dict) else jac
    functions = (unseal(each, Lost("constraints")) for each in options.get("constraints", ()))
    return State(solver, run, jac, options["has_aux"], tuple(functions))


def write_jac(jac: Any) -> Any:
    return {"sealed": seal(jac)} if callable(jac) else jac


def write_history(history: History | None) -> Record | None:
    return history and fields.write(history)


def read_history(record: Record | None) -> History | None:
    return None if record is None else fields.read(History, record)


def write_layout(layout: Any) -> Record:
    return {
        "tree": layout.structure.unflatten(range(len(layout.shapes))),
        "shapes": layout.shapes,
        "dtypes": [dtype.name for dtype in layout.dtypes],
    }


def _read_layout(record: Record) -> Layout:
    dtypes = tuple(map(np.dtype, record["dtypes"]))
    return Layout(jax.tree.structure(record["tree"]), record["shapes"], dtypes)


MANIFOLDS = {name: getattr(manifolds, name) for name in manifolds.__all__}


def _write_space(space: Space) -> Record:
    if isinstance(space, Riemannian):
        factors = [write_manifold(factor) for factor in space.factors]
        return {"manifolds": factors, "fixed": space.fixed, "anchor": space.anchor}
    if isinstance(space, Feasible):
        limits = {"lower": space.limits.lower, "upper": space.limits.upper}
        return _write_space(space.box) | {"limits": limits | write_layout(space.limits.form)}
    if isinstance(space, Box):
        l1 = getattr(space, "l1", None)
        return {"lower": space.lower, "upper": space.upper, "l1": l1, "fixed": space.fixed}
    return {}


def write_manifold(manifold: Any) -> Record:
    if type(manifold) is manifolds.Euclidean:
        return {"name": "Euclidean", "shape": manifold.shape}
    return methods.write_part(manifold, MANIFOLDS)


def _read_space(record: Record, layout: Layout) -> Space:
    fixed = record.get("fixed")
    if "manifolds" in record:
        factors = (methods.read_part(m, MANIFOLDS, Lost("manifold")) for m in record["manifolds"])
        return Riemannian(tuple(factors), layout, record.get("anchor"), fixed=fixed)
    if limits := record.get("limits"):
        limits = Limits(limits["lower"], limits["upper"], _read_layout(limits))
        return Feasible(record["lower"], record["upper"], limits, fixed=fixed)
    if "lower" in record:
        lower, upper, l1 = record["lower"], record["upper"], record["l1"]
        return (
            Box(lower, upper, fixed=fixed) if l1 is None else Orthant(lower, upper, l1, fixed=fixed)
        )
    return Space()


# The prefixes of the keys of an examination's state, and of its parts.
_PROBING, _REFIT = "[0].", "[0].valley.refit."
_PARTS = {
    "probe": "[0].probe.",
    "noise": "[0].noise.",
    "directions": "[0].survey.",
    "run_off": "[0].run_off.",
    "valley": "[0].valley.",
}


def _write_work(solver: Solver, work: Work) -> Record:
    if isinstance(solver.space, Feasible):
        probes = {"examination": _write_examination(work.termination.probing)}
        return constrained.write_work(work) | probes
    assert isinstance(solver.step, QuasiNewton)  # a fit is stored only when it is finished
    (ray, length, _), search, progress = work
    examination: Record = {}
    if isinstance(progress, Monitor):
        progress, probing = progress
        examination = _write_examination(probing)
    return {
        "direction": ray.direction,
        "slope": ray.slope,
        "step": length,
        "radius": solver.step.search.radius(search),
        "hints": fields.write(progress),
        "examination": examination,
    }


def _read_work(solver: Solver, x: np.ndarray, record: Record) -> Work:
    if isinstance(solver.space, Feasible):
        read = lambda fresh: _read_examination(fresh, record["examination"])
        return constrained.read_work(solver, record, read)
    step = record["step"]
    stacked = lambda leaf: np.full(step.shape + leaf.shape, leaf, leaf.dtype)
    with jax.enable_x64(True):
        fresh = Work.begin(solver, jnp.zeros(solver.layout.size, x.dtype))
    _, search, monitor = jax.tree.map(stacked, fresh)
    # Between two iterations a search has only just begun, so two numbers tell all about it.
    search = search._replace(step=step)
    if record["radius"] is not None and hasattr(search, "radius"):
        search = search._replace(radius=record["radius"])
    progress = fields.read(Progress, record["hints"])
    if not isinstance(monitor, Monitor):
        monitor = progress
    elif stored := record.get("examination"):
        monitor = Monitor(progress, _read_examination(monitor.probing, stored))
    else:  # it is from before points were examined
        monitor = monitor._replace(progress=progress)
    return Work(Proposal(Ray(record["direction"], record["slope"]), step), search, monitor)


def _write_examination(probing: Any) -> Record:
    record = fields.write(probing, _PROBING)
    for part, prefix in _PARTS.items():
        if (item := getattr(probing, part)) is not None:
            record |= fields.write(item, prefix)
    if probing.valley is not None:
        record |= fields.write(probing.valley.refit, _REFIT)
    return record


def _read_examination(fresh: Any, record: Record) -> Any:
    """What the record lacks is as in a `fresh` one."""

    def read(fresh: Any, prefix: str) -> Any:
        return fresh and fields.read(type(fresh), record, prefix, **fresh._asdict())

    parts = {part: read(getattr(fresh, part), prefix) for part, prefix in _PARTS.items()}
    if valley := parts["valley"]:
        parts["valley"] = valley._replace(refit=read(valley.refit, _REFIT))
    return read(fresh._replace(**parts), _PROBING)
