"""What the size of a fit decides: whether its Jacobian is formed, and whether its covariance is."""

from collections.abc import Callable

from jaxqn.data.layout import Layout
from jaxqn.data.memory import MAX_BYTES, device_memory
from jaxqn.fitting.models import Model
from jaxqn.inference.error_bars import Doubt

MOST_DENSE = 256  # parameters. Beyond, a factorisation at each step takes longer than products do
# Beyond this many, the error bars of `least_squares` could take far longer than the fit itself.
MOST_BY_DEFAULT = 1024
BY_SIZE = object()  # stands for `errors` where that limit applies


def traced(trace: Callable[[bool], Model], layout: Layout) -> tuple[Model, bool]:
    """`trace(dense)`, and whether it is dense. Only a trace tells how many residuals there are."""
    if layout.size <= MOST_DENSE:
        model = trace(True)
        if _has_room(layout, model.traced.program.outputs[0].size):
            return model, True
    return trace(False), False


def why_no_errors(errors: object, layout: Layout, residuals: int) -> Doubt:
    if errors is None:
        return Doubt.NOT_ASKED
    if not _has_room(layout, residuals):
        return Doubt.TOO_LARGE
    return Doubt.TOO_SLOW if errors is BY_SIZE and layout.size > MOST_BY_DEFAULT else Doubt.NONE


def _has_room(layout: Layout, residuals: int) -> bool:
    """For the covariance, and for two arrays as large as the Jacobian."""
    column = layout.size * layout.dtype.itemsize
    jacobian_fits = residuals * column <= MAX_BYTES or 2 * residuals * column <= device_memory()
    return layout.size * column <= MAX_BYTES and jacobian_fits
