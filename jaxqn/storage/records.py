"""What users pickle, as a record of the present format and back."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxqn.data.cubes import Labels
from jaxqn.fitting.fit import Fit
from jaxqn.inference.error_bars import Details
from jaxqn.report.results import InverseHessian, Result, State
from jaxqn.storage import fields, runs
from jaxqn.storage.values import Record, to_device, to_host

FORMAT = 2
KINDS = (Result, Fit, State, InverseHessian)
RESULT_FIELDS = "x fun jac gradient_norm success status nit nfev aux active".split()  # noqa: SIM905
FIT_FIELDS = "covariance", "dof", "absolute_sigma"


def write(stored: Any) -> Record:
    return {"format": FORMAT, **to_host(_write(stored))}


def read(record: Record) -> Any:
    if record["format"] > FORMAT:
        raise ValueError(
            f"This pickle has format {record['format']}, from a later version of jaxqn. This "
            f"version reads formats up to {FORMAT}. Upgrade jaxqn to open it."
        )
    return to_device(_read(record))


def nothing_flat(x: Any) -> Any:
    """For a result from before `flat`."""
    return jax.tree.map(lambda leaf: np.zeros(np.shape(leaf), bool), x)


def _write(stored: Any) -> Record:
    if isinstance(stored, Fit):
        kept = {name: getattr(stored, name) for name in FIT_FIELDS}
        kept |= {"loss": stored.loss, "details": stored.details and fields.write(stored.details)}
        kept["labels"] = stored.labels and dataclasses.asdict(stored.labels)
        return {"kind": "Fit", "result": _write(stored.result), **kept}
    if isinstance(stored, Result):
        kept = {name: getattr(stored, name) for name in RESULT_FIELDS}
        history = runs.write_history(stored.history)
        kept["flat"] = stored.flat
        return {"kind": "Result", "run": runs.write(stored.state), "history": history, **kept}
    if isinstance(stored, InverseHessian):
        return {"kind": "InverseHessian", "run": runs.write(stored.state)}
    return {"kind": "State", "run": runs.write(stored)}


def _read(record: Record) -> Any:
    if record["kind"] == "Fit":
        kept = {name: record[name] for name in FIT_FIELDS}
        details = fields.read(Details, record["details"]) if record.get("details") else None
        loss = record.get("loss", "linear")
        labels = Labels(**record["labels"]) if record.get("labels") else None
        return Fit(_read(record["result"]), **kept, details=details, loss=loss, labels=labels)
    state = runs.read(record["run"])
    if record["kind"] == "Result":
        kept = {name: record[name] for name in RESULT_FIELDS}
        kept["flat"] = record["flat"] if "flat" in record else nothing_flat(record["x"])
        return Result(**kept, history=runs.read_history(record["history"]), state=state)
    return state if record["kind"] == "State" else InverseHessian(state)
