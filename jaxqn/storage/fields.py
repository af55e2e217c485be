"""The key under which each field of the solver's own types is stored.

The keys are part of the format, and never change. When a field is renamed, only its entry here
does. An entry `key=field` says that the two differ.
"""

from typing import Any

from jaxqn.curvature import formulas, lagrangian
from jaxqn.curvature.dense import Dense, Matrix
from jaxqn.curvature.direct import Direct, Hessian
from jaxqn.curvature.initial import Start
from jaxqn.curvature.limited import Compact, Memory, Products, TwoLoop
from jaxqn.curvature.one_vector import Directions, OneVector
from jaxqn.inference.error_bars import Details
from jaxqn.loop.history import History
from jaxqn.loop.state import Tally
from jaxqn.problem.objective import Constraints
from jaxqn.steps.interior_point import step as interior_point
from jaxqn.steps.interior_point.barrier import Variables
from jaxqn.steps.interior_point.search import Model, Search
from jaxqn.steps.interior_point.units import Units
from jaxqn.storage.values import Record
from jaxqn.termination.constrained import rule as kkt
from jaxqn.termination.constrained.observed import Observed
from jaxqn.termination.constrained.penalty import Penalty
from jaxqn.termination.examination import stages
from jaxqn.termination.examination.axes import Axes
from jaxqn.termination.examination.krylov import Krylov
from jaxqn.termination.examination.noise import Noise
from jaxqn.termination.examination.probe import Probe
from jaxqn.termination.examination.refit import Refit
from jaxqn.termination.examination.run_off import RunOff
from jaxqn.termination.examination.valley import Valley
from jaxqn.termination.progress import Progress

_ENTRIES: dict[type, str] = {
    History: "fun gradient_norm step nfev x",
    Details: """errors correlation doubts chi_square culprit f_scale chi_squares own_dof factor null
        observations parameters groups""",
    Tally: "starts hits lowest status",
    Dense: "h0 formula",
    Direct: "h0 formula descend",
    TwoLoop: "h0 memory packed",
    Compact: "h0 memory packed",
    OneVector: "h0 memory",
    formulas.Broyden: "phi",
    Matrix: "matrix scalings_left",
    Hessian: "matrix scale scalings_left",
    Memory: "steps changes count=pairs standing=diagonal_status",
    Products: "r_inverse=inverse gram projections",
    Directions: "directions=rows squares products last",
    Start: "diagonal gamma uses_h0=given",
    Progress: """largest_gradient largest_x divergence_limit first_value restart_value best_value
        best_gradient idle_iterations restarts futile_restarts just_restarted last_nonfinite""",
    RunOff: "start probes log inner outer height gradual",
    Valley: """sides waiting open leading slopes floor floor_change lowest lowest_change strides
        rises returns""",
    Refit: "factor x change gradient target probes",
    stages.State: "stage number gain level runs_off",
    Probe: """step short long lengths bends=corrections before_bend=before_correction mirrored
        other_change other_curvature idle=no_effect sloping""",
    Noise: "size stiffness=absolute_curvature surprise=last_error spacing smooth",
    Axes: "rows coupling=cancelled valley tangent flat kinked",
    Krylov: "unit residual heading=next_direction newton flat",
    Constraints: "values jacobian multipliers units",
    lagrangian.Matrix: "matrix scaled",
    lagrangian.Pairs: "vectors middle size",
    interior_point.Memory: "estimate units variables reach penalty ceiling",
    interior_point.Pending: "search multipliers units",
    Units: "x value constraints",
    Variables: "slack y duals held",
    Search: "trial model length rejections curvature missed forced",
    Model: "mu penalty slope gain landing",
    kkt.Monitor: "observed rounds penalty",
    kkt.Rounds: "value excess failures start",
    Observed: """largest_x first_value noise curvature last_nonfinite best idle_iterations
        divergence_limit""",
    Penalty: "of_violation conclusive multipliers units weights",
}
FIELDS = {
    kind: {entry.partition("=")[0]: entry.rpartition("=")[2] for entry in entries.split()}
    for kind, entries in _ENTRIES.items()
}


def write(item: Any, prefix: str = "") -> Record:
    return {prefix + key: getattr(item, field) for key, field in FIELDS[type(item)].items()}


def read(kind: type, record: Record, prefix: str = "", **others: Any) -> Any:
    """`others` are the fields that are stored apart, or that an older record may lack."""
    pairs = FIELDS[kind].items()
    return kind(**others | {f: record[prefix + k] for k, f in pairs if prefix + k in record})


def write_nested(item: Any) -> Any:
    """With a record of its own for each field whose type is listed here."""
    return {k: write_nested(v) for k, v in write(item).items()} if type(item) in FIELDS else item


def read_nested(like: Any, record: Any) -> Any:
    """`like` tells the types, and gives the fields that are not stored."""
    if type(like) not in FIELDS:
        return record
    pairs = FIELDS[type(like)].items()
    return like._replace(**{f: read_nested(getattr(like, f), record[k]) for k, f in pairs})
