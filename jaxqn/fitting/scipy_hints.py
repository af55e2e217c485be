"""Calls in SciPy's spelling, recognised so that the error can show ours."""

import functools
import inspect
import warnings
from collections.abc import Callable
from typing import Any, ParamSpec

from jaxqn.arrays.trees import T
from jaxqn.data.precision import depth_of_caller

P = ParamSpec("P")

_ORDER = "The call is `curve_fit(model, p0, xdata, ydata, sigma)`, with the start second"
_MODEL = "the model is `model(p, x)`, with all parameters in `p`"
_ADAPTER = "For SciPy's `f(x, a, b)`, pass `lambda p, x: f(x, *p)`"
_BY_PRECISION = "Leave it out: a fit goes as far as the precision allows. `gtol` stops it sooner"
_KEYWORDS = {
    "bounds": "Write `lower=..., upper=...`, each shaped like the start",
    "maxfev": "Write `maxfun=`",
    "max_nfev": "Write `maxfun=`",
    "ftol": _BY_PRECISION,
    "xtol": _BY_PRECISION,
    "x_scale": "Leave it out: the scale of each parameter is found by itself",
    "full_output": "Leave it out: all is in the `Fit` and its `result`",
    "check_finite": "Write `nan_policy='raise'` or `nan_policy='omit'`",
    "jac": "Leave it out: JAX differentiates the model. For a gradient of your own, use `minimize`",
    "has_aux": "Use `minimize` for that",
    "jac_sparsity": "Leave it out: a large problem is solved without forming its Jacobian",
}
_METHODS = "lm", "trf", "dogbox"
_ABSCISSAE, _PARAMETERS = {"x", "t", "xdata"}, {"p", "params", "parameters"}


def check_keywords(call: str, named: dict[str, Any]) -> None:
    for name in _KEYWORDS.keys() & named.keys():
        raise TypeError(f"`{call}` cannot take `{name}`. {_KEYWORDS[name]}.")
    if isinstance(method := named.get("method"), str) and method in _METHODS:
        raise ValueError(
            f"`method={method!r}` is SciPy's. Leave it out: the default is Levenberg and "
            "Marquardt's, and takes bounds and robust losses too."
        )


def explaining(fit: Callable[P, T]) -> Callable[P, T]:
    """`fit`, with errors that say so if SciPy's way of calling is their cause."""

    @functools.wraps(fit)
    def explained(*given: P.args, **named: P.kwargs) -> T:
        check_keywords(fit.__name__, named)
        try:
            outcome = fit(*given, **named)
        except (TypeError, ValueError, IndexError) as error:
            if (hint := _hint(given, named)) is None:
                raise
            raise TypeError(hint) from error
        if given and _is_swapped(given[0]):  # it has run, since `p * x` broadcasts either way
            words = f"`model` names its data first, but {_MODEL}. {_ADAPTER}."
            warnings.warn(words, stacklevel=depth_of_caller())
        return outcome

    return explained


def _hint(given: tuple, named: dict[str, Any]) -> str | None:
    call = (
        dict(zip(("model", "p0", "xdata", "ydata", "sigma", "args"), given, strict=False)) | named
    )
    p0, xdata, ydata = (_length(call.get(name)) for name in ("p0", "xdata", "ydata"))
    in_their_order = (len(given) > 1 and "p0" in named) or (
        len(given) == 3 and "ydata" not in named
    )
    in_their_order |= p0 is not None and p0 == xdata and ydata is not None and ydata < p0
    model, args = call.get("model"), call.get("args", ())
    count = 2 + (len(args) if isinstance(args, tuple) else 1)
    if _wants_more(model, count) or _is_swapped(model):
        return f"`model` has the wrong arguments: {_MODEL}. {_ADAPTER}. {_ORDER}."
    return f"{_ORDER}, and {_MODEL}." if in_their_order else None


def _length(value: Any) -> int | None:
    if isinstance(value, list | tuple):
        return len(value)
    return value.shape[0] if len(getattr(value, "shape", ())) == 1 else None


def _wants_more(model: Any, count: int) -> bool:
    """As `f(x, a, b)` does, and `f(x, *p)`."""
    try:
        arguments = list(inspect.signature(model).parameters.values())
    except (TypeError, ValueError):
        return False
    required = [a for a in arguments if a.default is a.empty and a.kind <= a.POSITIONAL_OR_KEYWORD]
    gathers = len(arguments) > 1 and arguments[1].kind is arguments[1].VAR_POSITIONAL
    return len(required) > count or (gathers and arguments[0].name in _ABSCISSAE)


def _is_swapped(model: Any) -> bool:
    code = getattr(model, "__code__", None)
    if code is None or code.co_argcount != 2:
        return False
    return code.co_varnames[0] in _ABSCISSAE and code.co_varnames[1] in _PARAMETERS
