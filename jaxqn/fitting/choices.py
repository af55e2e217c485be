"""The options that shape a fit's program, checked."""

import dataclasses
from typing import Any

from jaxqn.checks import check_choice
from jaxqn.fitting import sizes
from jaxqn.problem import losses
from jaxqn.solve.methods import OWLQN


@dataclasses.dataclass(frozen=True)
class Choices:
    loss: str
    absolute_sigma: bool
    omit: bool
    errors: Any
    rescale: bool  # extreme data may be rescaled, since no option is in the value's units


def choices_of(
    loss: str, absolute_sigma: bool, nan_policy: str, errors: Any = "classical"
) -> Choices:
    check_choice("loss", loss, losses.NAMES)
    check_choice("nan_policy", nan_policy, ("raise", "omit"))
    if errors is not sizes.BY_SIZE:
        check_choice("errors", errors, ("classical", "robust", None))
    # Counts have their own variance, and data with outliers have no known one.
    known = bool(absolute_sigma) if loss == "linear" else loss == "poisson"
    return Choices(loss, known, nan_policy == "omit", errors, rescale=loss != "poisson")


def settled(choices: Choices, options: dict[str, Any]) -> tuple[Choices, dict]:
    """What the options leave of the choices, and the options for the solver."""
    method, earlier = options.get("method"), options.get("warm_start")
    has_h0 = getattr(method, "h0", None) is not None
    in_units = options.get("gtol") is not None or isinstance(method, OWLQN) or has_h0
    options = options | {"warm_start": getattr(earlier, "result", earlier)}
    return dataclasses.replace(choices, rescale=choices.rescale and not in_units), options
