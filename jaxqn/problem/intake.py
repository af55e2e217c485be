"""The one door for data: whatever users have becomes arrays here, or is refused with a cure."""

import datetime
import numbers
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxqn.arrays.trees import PyTree, is_traced
from jaxqn.problem import precision


def as_args(args: Any) -> tuple:
    """As in SciPy, anything but a tuple is a single argument."""
    return args if isinstance(args, tuple) else (args,)


def as_array(value: Any, name: str, gaps: bool = False) -> Any:
    """An array of numbers, with all its digits. With `gaps`, masked entries become NaN."""
    if isinstance(value, jax.Array):
        return value
    if is_traced(value):
        return jnp.asarray(value)
    if isinstance(value, list | tuple) and any(map(np.ma.isMaskedArray, value)):
        value = np.ma.stack(value)
    if np.ma.isMaskedArray(value) and not is_table(value) and np.ma.is_masked(value):
        if not gaps:
            raise ValueError(
                f"`{name}` has masked entries, and JAX has no masks. Leave them out with "
                "`.compressed()`, or pass `.filled(0)` with the mask as an array of its own."
            )
        value = np.ma.filled(value.astype(np.result_type(value.dtype, np.float32)), np.nan)
    if (array := _numbers(value)) is None:
        raise TypeError(_refusal(value, name))
    return array


def as_floats(array: Any) -> Any:
    """Whole numbers as floats of the same value."""
    return array.astype(float) if jnp.issubdtype(array.dtype, jnp.integer) else array


def start(x0: PyTree, name: str = "x0") -> PyTree:
    """Variables, with floats in every leaf that holds numbers. `Layout` refuses the others."""

    def floats(leaf: Any, label: str) -> Any:
        if type(leaf) is int:
            return float(leaf)
        if isinstance(leaf, jax.Array) or not (isinstance(leaf, float) or _is_array_like(leaf)):
            return leaf
        leaf = leaf if isinstance(leaf, float) else as_floats(as_array(leaf, label))
        return precision.narrowed(leaf, label)

    return map_named(floats, x0, name)


class Reading(NamedTuple):
    """One way to show its arguments to a function."""

    inputs: PyTree
    traced: bool  # its arrays and floats are traced. If not, the function sees their values

    def traces(self, leaf: Any) -> bool:
        return is_data(leaf) if self.traced else isinstance(leaf, jax.ShapeDtypeStruct)


def readings(args: tuple, name: str = "args") -> Iterator[Reading]:
    """The ways to read a function's data, to be tried in turn. The first also checks the data.

    They are: as JAX arrays; with lists as arrays too and tables by column; in NumPy; as it came.
    """
    is_list = lambda value: value is not args and is_number_list(value)
    yield Reading(map_named(_as_given, args, name, is_list), True)
    leaves = jax.tree.leaves(args, is_leaf=is_list)
    if any(is_number_list(leaf) or is_table(leaf) or _holds_objects(leaf) for leaf in leaves):
        yield Reading(map_named(_as_arrays, args, name, is_list), True)
    if any(_is_array_like(leaf) and not is_data(leaf) for leaf in leaves):
        yield Reading(jax.tree.map(_in_numpy, args), False)
    if any(_is_array_like(leaf) or is_data(leaf) for leaf in jax.tree.leaves(args)):
        yield Reading(args, False)


def by_rows(args: Any) -> Iterator[tuple]:
    """For a batch, whose rows are converted later: as given, then with lists and tables opened."""
    yield (args := as_args(args))
    is_list = lambda value: value is not args and is_number_list(value)
    if any(is_list(leaf) or is_table(leaf) for leaf in jax.tree.leaves(args, is_leaf=is_list)):
        opened = lambda v: columns(v) if is_table(v) else _numbers(v) if is_list(v) else v
        yield jax.tree.map(opened, args, is_leaf=is_list)


def hint(args: tuple) -> str | None:
    """What to say of an argument that could not be converted, should the function fail."""
    for path, leaf in jax.tree.leaves_with_path(args):
        name = "args" + jax.tree_util.keystr(path)
        foreign = _is_array_like(leaf) and not is_table(leaf) and _numbers(leaf) is None
        if foreign or isinstance(leaf, _DATE_TYPES):
            return _refusal(leaf, name)
        if type(leaf) is int and abs(leaf) > jnp.iinfo(jnp.result_type(int)).max:
            cure = f"Pass a float, or {precision.ENABLE_X64}."
            return f"`{name}` is too large for JAX's integers. {cure}"
    return None


def _as_given(leaf: Any, name: str) -> Any:
    if is_number_list(leaf):  # it stays a pytree of its numbers
        precision.warn_of_loss(_numbers(leaf), name)
        return leaf
    if isinstance(leaf, float):
        precision.warn_of_loss(leaf, name)
    if not _is_array_like(leaf):
        return leaf
    if is_table(leaf):
        array = _numbers(leaf)
        for label, column in _items(leaf):
            precision.warn_of_loss(_numbers(column), f"{name}[{label!r}]", whole_too=True)
        return leaf if array is None else precision.converted(array, name)
    if isinstance(leaf, np.bool_) or _holds_objects(leaf) or _numbers(leaf) is None:
        return leaf
    return precision.narrowed(as_array(leaf, name), name)


def _as_arrays(leaf: Any, name: str) -> Any:
    if is_table(leaf):
        return jax.tree.map(lambda a: precision.converted(_unwrappable(a), name), columns(leaf))
    if (is_number_list(leaf) or _is_array_like(leaf)) and _numbers(leaf) is not None:
        return precision.converted(as_array(leaf, name), name)
    return leaf


def _in_numpy(leaf: Any) -> Any:
    if is_table(leaf):
        return columns(leaf)
    array = _numbers(leaf) if _is_array_like(leaf) else None
    return leaf if array is None else array


def _unwrappable(array: np.ndarray) -> np.ndarray:
    """Floats for whole numbers that would wrap, since a table may have unused columns."""
    dtype = precision.jax_dtype(array.dtype)
    return as_floats(array) if dtype.kind in "iu" and not precision.fits(array, dtype) else array


@jax.tree_util.register_pytree_with_keys_class
class Columns(dict):
    """The columns of a table that hold numbers, by key or as attributes."""

    def __missing__(self, label: Any) -> Any:
        raise KeyError(f"{label!r} is not among the columns of numbers, {list(self)}. {_DATES}")

    def __getattr__(self, label: str) -> Any:
        if label not in self:
            raise AttributeError(f"{label!r} is not among the columns of numbers, {list(self)}.")
        return self[label]

    def tree_flatten_with_keys(self) -> tuple[list, tuple]:
        return [(jax.tree_util.DictKey(k), v) for k, v in self.items()], tuple(self)

    @classmethod
    def tree_unflatten(cls, labels: tuple, arrays: Any) -> "Columns":
        return cls(zip(labels, arrays, strict=True))


def columns(table: Any, gaps: bool = False) -> Columns:
    numeric = {label: column for label, column in _items(table) if _numbers(column) is not None}
    return Columns({label: as_array(c, f"column {label}", gaps) for label, c in numeric.items()})


def map_named(
    function: Callable[[Any, str], Any], tree: PyTree, name: str, is_leaf: Any = None
) -> PyTree:
    """`function(leaf, its name)` on every leaf."""
    named = lambda path, leaf: function(leaf, name + jax.tree_util.keystr(path))
    return jax.tree.map_with_path(named, tree, is_leaf=is_leaf)


def is_data(leaf: Any) -> bool:
    """Whether a leaf becomes an input of a program. Others, Python's integers too, shape it."""
    if isinstance(leaf, np.ndarray):
        return leaf.dtype.kind not in "OSUTMm" and leaf.dtype.names is None
    kinds = jax.Array, jax.ShapeDtypeStruct, np.number, float, complex
    return isinstance(leaf, kinds) and not isinstance(leaf, np.timedelta64)


def is_number_list(value: Any) -> bool:
    """Whether a list or tuple is an array written out, and not a collection of arrays."""
    return (
        isinstance(value, list | tuple)
        and not hasattr(value, "_fields")
        and len(value) > 0
        and all(
            item is None or isinstance(item, numbers.Number) or is_number_list(item)
            for item in value
        )
    )


def is_table(value: Any) -> bool:
    """A data frame, or a NumPy array with named fields."""
    if isinstance(value, np.ndarray):
        return value.dtype.names is not None
    return _is_array_like(value) and hasattr(type(value), "columns") and hasattr(value, "items")


def _items(table: Any) -> Iterable[tuple[Any, Any]]:
    if isinstance(table, np.ndarray):
        return [(label, table[label]) for label in table.dtype.names or ()]
    return table.items()


def _is_array_like(value: Any) -> bool:
    """An array of NumPy or of any library but JAX."""
    return hasattr(type(value), "__array__") and not isinstance(value, jax.Array)


def _holds_objects(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype == object


def _numbers(value: Any) -> np.ndarray | None:
    """As a NumPy array of numbers, with NaN for what is missing, or None if it is no such thing."""
    try:
        array = np.asarray(value)
        if array.dtype == object:
            if hasattr(value, "to_numpy"):  # pandas has its own kind of missing
                array = value.to_numpy(dtype=object, na_value=np.nan)
            if all(
                item is None or isinstance(item, numbers.Number | np.bool_) for item in array.flat
            ):
                array = array.astype(float)
    except (TypeError, ValueError):
        return None
    return array if is_data(array) else None


_DATE_TYPES = np.datetime64, np.timedelta64, datetime.date, datetime.timedelta
_DATES = (
    "Turn dates into the time since the first, as in `(t - t.min()) / np.timedelta64(1, 's')`, "
    "and durations into `t / np.timedelta64(1, 's')`."
)


def _refusal(value: Any, name: str) -> str:
    if is_table(value):
        others = [label for label, column in _items(value) if _numbers(column) is None]
        return f"`{name}` has columns that are not numbers: {others}. Leave them out. {_DATES}"
    try:
        first = np.asarray(value).flat[0]
    except (TypeError, ValueError, IndexError):
        first = None
    if isinstance(first, _DATE_TYPES):
        return f"`{name}` holds dates or durations, and JAX needs numbers. {_DATES}"
    if isinstance(first, str):
        return f"`{name}` holds text. Convert it with `.astype(float)`, or labels to codes."
    return f"`{name}` must be an array of numbers, but it is {value!r:.60}."
