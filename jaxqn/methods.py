"""The methods: each names a curvature, a search and their options, and checks that they fit."""

import dataclasses
import numbers
from typing import Any, ClassVar

from jaxqn.curvature.base import Curvature
from jaxqn.curvature.dense import Dense
from jaxqn.curvature.initial import check_h0
from jaxqn.curvature.limited import Compact, TwoLoop
from jaxqn.search.base import Search, check_search
from jaxqn.search.wolfe import StrongWolfe
from jaxqn.trees import LONG

# The default method is dense up to this many variables.
DENSE_BY_DEFAULT = 256


@dataclasses.dataclass(frozen=True, kw_only=True)
class Method:
    """The options that all methods share."""

    search: Search = StrongWolfe()
    h0: Any = None

    dense: ClassVar[bool] = True  # holds an n-by-n matrix

    def __post_init__(self) -> None:
        check_search(self.search)
        check_h0(self.h0)

    def curvature(self, h0: Any, size: int) -> Curvature:
        raise NotImplementedError


@dataclasses.dataclass(frozen=True, kw_only=True)
class BFGS(Method):
    """BFGS on a dense matrix: the fewest evaluations, at O(n^2) time and memory a step.

    >>> print(jaxqn.minimize(lambda x: (x - 2) ** 2, 0.0, method=jaxqn.BFGS(h0=0.5)).nfev)
    2
    """

    def curvature(self, h0: Any, size: int) -> Curvature:
        return Dense(h0)


@dataclasses.dataclass(frozen=True)
class LBFGS(Method):
    """Limited-memory BFGS, for large problems: O(`memory` n) time and memory a step.

    `form` is "two-loop", "compact" or None for the faster. Both take the same steps. From
    131,072 variables up, None also stores the pairs in float32, which halves their memory and
    traffic. That touches the search directions alone: the answer keeps its full precision.

    >>> result = jaxqn.minimize(lambda x: jnp.sum((x - 2) ** 2), jnp.zeros(10_000),
    ...                         method=jaxqn.LBFGS(memory=5))
    >>> print(result.success, result.x[0].round(3))
    True 2.0
    """

    memory: int = 10
    form: str | None = None

    dense: ClassVar[bool] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("memory", self.memory, least=1)
        _check_choice("form", self.form, (None, "two-loop", "compact"))

    def curvature(self, h0: Any, size: int) -> Curvature:
        if self.form == "two-loop":
            return TwoLoop(h0, self.memory)
        return Compact(h0, self.memory, packed=self.form is None and size >= LONG)


@dataclasses.dataclass(frozen=True)
class OWLQN(Method):
    """Orthant-wise L-BFGS: minimise `fun(x) + sum(l1 * |x|)`, with exact zeros.

    `l1` is a scalar or a pytree prefix of `x0`, and may be traced. `result.fun` includes the
    penalty; `result.jac` is the gradient of `fun` alone.

    >>> fun = lambda x: 0.5 * jnp.sum((x - jnp.array([3.0, 0.5])) ** 2)
    >>> print(jaxqn.minimize(fun, jnp.ones(2), method=jaxqn.OWLQN(l1=1.0)).x.round(4))
    [2. 0.]
    """

    l1: Any
    memory: int = 10

    dense: ClassVar[bool] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("memory", self.memory, least=1)

    def curvature(self, h0: Any, size: int) -> Curvature:
        return LBFGS(self.memory).curvature(h0, size)


_NAMES: dict[str, type[Method]] = {"bfgs": BFGS, "lbfgs": LBFGS}


def resolve(method: Method | str | None, size: int) -> Method:
    """The method that an object, a name or None stands for."""
    if method is None:
        return BFGS() if size <= DENSE_BY_DEFAULT else LBFGS()
    if isinstance(method, Method):
        return method
    if isinstance(method, str):
        for name, kind in _NAMES.items():
            # A final "B" is SciPy's mark for bounds, which here are an argument.
            if _letters(method) in (_letters(name), _letters(name) + "b"):
                return kind()
    raise ValueError(
        f"`method` must be a method object such as `jaxqn.LBFGS()`, or one of "
        f"{', '.join(map(repr, _NAMES))}, but it is {method!r}."
    )


def _letters(name: str) -> str:
    return "".join(filter(str.isalnum, name.lower()))


def _check_choice(name: str, value: Any, choices: tuple) -> None:
    if value not in choices:
        raise ValueError(f"`{name}` must be one of {choices}, but it is {value!r}.")


def check_count(name: str, value: Any, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < least:
        raise ValueError(f"`{name}` must be a whole number from {least} up, but it is {value!r}.")
