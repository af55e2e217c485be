"""What a run with constraints has beyond any other, as a record and back."""

from typing import Any

import jax
import numpy as np

from jaxqn.curvature import lagrangian
from jaxqn.loop.state import Solver, Work
from jaxqn.spaces.base import Ray
from jaxqn.steps.base import Proposal
from jaxqn.steps.interior_point.step import InteriorPoint
from jaxqn.storage import fields
from jaxqn.storage.values import Record

NAME = "interior-point"


def write_step(step: InteriorPoint) -> Record:
    memory = getattr(step.storage, "memory", None)
    return {"name": NAME, "memory": memory, "constraints": step.count, "warm": step.warm}


def read_step(record: Record) -> InteriorPoint:
    memory = record["memory"]
    storage = lagrangian.Full() if memory is None else lagrangian.Limited(memory)
    return InteriorPoint(storage, record["warm"], record["constraints"])


def read_learnt(solver: Solver, record: Record) -> Any:
    return fields.read_nested(_shapes(solver, solver.step.init), record)


def write_work(work: Work) -> Record:
    """Without the state of the examination, which is stored as in any other run."""
    (ray, length, _), pending, monitor = work
    of_trial = {"direction": ray.direction, "slope": ray.slope, "step": length}
    hints = fields.write_nested(monitor)
    return of_trial | {"pending": fields.write_nested(pending), "hints": hints}


def read_work(solver: Solver, record: Record, read_examination: Any) -> Work:
    _, pending, monitor = _shapes(solver, lambda x: Work.begin(solver, x))
    probing = read_examination(monitor.probing)
    return Work(
        Proposal(Ray(record["direction"], record["slope"]), record["step"]),
        fields.read_nested(pending, record["pending"]),
        fields.read_nested(monitor, record["hints"])._replace(probing=probing),
    )


def _shapes(solver: Solver, function: Any) -> Any:
    """Only the types of the tuples matter, and not the batch or the precision."""
    return jax.eval_shape(function, jax.ShapeDtypeStruct((solver.layout.size,), np.float32))
