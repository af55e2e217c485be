"""A step and its curvature, as a record and back."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqn.curvature import formulas, units
from jaxqn.curvature.base import Curvature
from jaxqn.curvature.dense import Dense, Matrix, initial_matrix
from jaxqn.curvature.direct import Direct, Hessian
from jaxqn.curvature.initial import Start
from jaxqn.curvature.limited import Compact, Memory, Products, TwoLoop
from jaxqn.curvature.one_vector import Directions, OneVector
from jaxqn.data.layout import Layout
from jaxqn.search.armijo import Armijo
from jaxqn.search.exact import Exact
from jaxqn.search.fixed import FixedStep
from jaxqn.search.hager_zhang import HagerZhang
from jaxqn.search.trust_region import TrustRegion
from jaxqn.search.wolfe import StrongWolfe, Wolfe
from jaxqn.solve import fit_phases
from jaxqn.solve.lost import Lost
from jaxqn.steps.base import Step
from jaxqn.steps.interior_point.step import InteriorPoint
from jaxqn.steps.quasi_newton import QuasiNewton
from jaxqn.storage import constrained, fields
from jaxqn.storage.values import Record, seal, unseal

# Up to this many variables, an h0 that is a function is stored as its matrix.
_MAX_H0_SIZE = 512

STORAGES: dict[str, type] = {
    "inverse": Dense,
    "direct": Direct,
    "two-loop": TwoLoop,
    "compact": Compact,
    "one-vector": OneVector,
}
FORMULAS: dict[str, type] = {
    "broyden": formulas.Broyden,
    "ssbfgs": formulas.SelfScaledBFGS,
    "ssbroyden": formulas.SelfScaledBroyden,
    "sr1": formulas.SymmetricRankOne,
    "psb": formulas.PowellSymmetric,
}
FIT_STEPS = {"gauss-newton": fit_phases.STEP, "column-norms": fit_phases.MATRIX_FREE}
SEARCHES: dict[str, type] = {
    "strong-wolfe": StrongWolfe,
    "wolfe": Wolfe,
    "hager-zhang": HagerZhang,
    "armijo": Armijo,
    "exact": Exact,
    "fixed-step": FixedStep,
    "trust-region": TrustRegion,
}


def write_step(step: Step, layout: Layout, batch: tuple[int, ...]) -> tuple[Record, Record, Record]:
    """The records `curvature` and `search`, and the step's share of `options`."""
    if isinstance(step, InteriorPoint):
        return constrained.write_step(step), {"name": "merit"}, {}
    if not isinstance(step, QuasiNewton):
        name = next(name for name, known in FIT_STEPS.items() if type(step) is type(known))
        curvature = {"name": name, "h0": None, "formula": None, "descend": True}
        options: Record = {"safeguard": None, "unscaled_start": np.zeros(batch, bool)}
        return curvature, {"name": "marquardt"}, options
    options = {"safeguard": step.safeguard, "unscaled_start": step.needs_scale}
    return _write_estimate(step.estimate, layout, batch), write_part(step.search, SEARCHES), options


def read_step(curvature: Record, search: Record, options: Record) -> Step:
    if curvature["name"] == constrained.NAME:
        return constrained.read_step(curvature)
    if curvature["name"] in FIT_STEPS:
        return FIT_STEPS[curvature["name"]]
    parts = _read_estimate(curvature), options["unscaled_start"]
    return QuasiNewton(*parts, read_part(search, SEARCHES, StrongWolfe()), options["safeguard"])


def write_part(part: Any, known: dict[str, type]) -> Record:
    """A dataclass by its name in `known` and its fields, or else the user's own, sealed.

    The fields of a public class, such as a search, are its arguments, and so keep their names.
    """
    for name, kind in known.items():
        if type(part) is kind:
            return {"name": name, **(fields.write(part) if kind in fields.FIELDS else vars(part))}
    return {"name": "custom", "sealed": seal(part)}


def read_part(record: Record, known: dict[str, type], otherwise: Any) -> Any:
    if record["name"] == "custom":
        return unseal(record["sealed"], otherwise)
    if (kind := known[record["name"]]) in fields.FIELDS:
        return fields.read(kind, record)
    return kind(**{key: value for key, value in record.items() if key != "name"})


def _write_estimate(curvature: Any, layout: Layout, batch: tuple[int, ...]) -> Record:
    if type(curvature) not in STORAGES.values():
        return write_part(curvature, {})
    record = write_part(curvature, STORAGES)
    if record.get("formula") is not None:
        record["formula"] = write_part(curvature.formula, FORMULAS)
    if callable(h0 := curvature.h0):
        small = layout.size <= _MAX_H0_SIZE or isinstance(curvature, Dense | Direct)
        known = small and not isinstance(h0, Lost)
        record["h0"] = _matrix_of(h0, layout, batch) if known else "function"
    return record


def _matrix_of(h0: Any, layout: Layout, batch: tuple[int, ...]) -> jax.Array:
    def matrix(h0: Any, _: Any) -> jax.Array:
        return initial_matrix(h0, jnp.zeros(layout.size, layout.dtype))

    for _ in batch:
        matrix = jax.vmap(matrix)
    with jax.enable_x64(layout.dtype == np.float64 or jax.enable_x64.value):
        return matrix(h0, np.zeros(batch, bool))  # h0 may have no array to tell the shape


def _read_estimate(record: Record) -> Curvature:
    record = dict(record)
    if record.get("formula") is not None:  # BFGS can go on from the matrix of any other formula
        record["formula"] = read_part(record["formula"], FORMULAS, formulas.Broyden(0))
    if isinstance(record.get("h0"), str):
        record["h0"] = Lost("method")
    return read_part(record, STORAGES, Lost("method"))


def write_learnt(storage: str, state: Any) -> Record:
    match storage:
        case "inverse" | "direct":
            return fields.write(state)
        case constrained.NAME:
            return fields.write_nested(state)
        case "gauss-newton":
            return {"matrix": state}
        case "column-norms":
            return {"norms": state}
        case "two-loop" | "one-vector":
            return fields.write(state) | fields.write(state.start)
        case "compact":
            return write_learnt("two-loop", state[0]) | fields.write(state[1])
    return {"sealed": seal(state)}


def read_learnt(storage: str, record: Record) -> Any:
    match storage:
        case "inverse":
            return fields.read(Matrix, record)
        case "direct":
            return fields.read(Hessian, record)
        case "gauss-newton":
            return record["matrix"]
        case "column-norms":
            return record["norms"]
        case "two-loop":
            record = {"standing": np.full_like(record["count"], units.UNTRIED), **record}
            return fields.read(Memory, record, start=fields.read(Start, record))
        case "compact":
            return read_learnt("two-loop", record), fields.read(Products, record)
        case "one-vector":
            return fields.read(Directions, record, start=fields.read(Start, record))
    return unseal(record["sealed"])
