"""The data of a fit: whatever the user has, as arrays, with its gaps found."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any

import jax
import numpy as np

from jaxqn.arrays.special import is_key
from jaxqn.arrays.trees import PyTree, is_traced
from jaxqn.data import intake, precision
from jaxqn.data.readings import as_index, x_arrays
from jaxqn.problem.observations import Data, other_axes


def collect(given: Data, omit: bool) -> dict[Hashable, Data]:
    """Each data set by its name, which is None if `ydata` is no dict.

    They are converted and checked. Values that are traced can be checked only by the solve. x
    keeps all its digits and its tables, since the model decides how it is read.
    """
    x = x_arrays(given.x)
    intake.map_named(lambda leaf, name: _check_values(leaf, name, omit), x, "xdata")
    if not isinstance(given.y, Mapping):
        return {None: _collected(given._replace(x=x), "", omit)}
    if not given.y or None in given.y:
        raise ValueError("`ydata` must be an array, or a dict of arrays under names.")
    if given.sigma_x is not None and not (isinstance(x, Mapping) and x.keys() >= given.y.keys()):
        raise ValueError("With `sigma_x`, each data set needs its own entry in a dict `xdata`.")
    sigmas, of_x = (_by_set(getattr(given, name), name, given.y) for name in ("sigma", "sigma_x"))
    return {
        key: _collected(Data(x_of(x, key), y, sigmas[key], of_x[key]), f"[{key!r}]", omit)
        for key, y in given.y.items()
    }


def x_of(x: PyTree, name: Hashable) -> PyTree:
    """What belongs to the data set of that name."""
    return x[name] if isinstance(x, Mapping) and name in x else x


def _by_set(errors: Any, name: str, ydata: Mapping) -> Mapping:
    if not isinstance(errors, Mapping) and np.ndim(errors) == 0:
        return dict.fromkeys(ydata, errors)
    if not isinstance(errors, Mapping) or errors.keys() != ydata.keys():
        found = f"has the keys {list(errors)}" if isinstance(errors, Mapping) else "is an array"
        raise ValueError(
            f"`{name}` must be one number, or a dict with the keys of `ydata`, {list(ydata)}, but "
            f"it {found}."
        )
    return errors


def _collected(given: Data, at: str, omit: bool) -> Data:
    """`at` is what follows an argument's name in an error."""
    if isinstance(given.sigma, Mapping):
        raise ValueError(f"`sigma{at}` is a dict, but `ydata{at}` is one array.")
    sigma = None if given.sigma is None else intake.as_array(given.sigma, f"sigma{at}", gaps=True)
    data = Data(given.x, intake.as_array(given.y, f"ydata{at}", gaps=True), sigma)
    if data.y.size == 0:
        raise ValueError(f"`ydata{at}` is empty.")
    if sigma is not None:
        _check_sigma(data, at)
        _check_values(sigma, f"sigma{at}", omit)
    _check_values(data.y, f"ydata{at}", omit)
    sigma_x = None if given.sigma_x is None else _errors_of_x(data, given.sigma_x, at, omit)
    return Data(given.x, *intake.jax_floats((data.y, sigma, sigma_x)))


def _errors_of_x(data: Data, sigma_x: Any, at: str, omit: bool) -> list[Any]:
    """One entry for each leaf of x: an array that broadcasts to it, or None if it is exact."""
    name = f"sigma_x{at}"
    if data.correlated:
        raise ValueError(f"`{name}` needs independent points, but `sigma{at}` is a matrix.")

    def each(x: PyTree, errors: Any) -> list[Any]:
        if jax.tree_util.all_leaves([x]):
            return [None if errors is None else checked(x, intake.as_array(errors, name, True))]
        children = jax.tree.flatten_with_path(x, lambda child: child is not x)[0]
        keys = [getattr(step, "key", getattr(step, "idx", step)) for (step,), _ in children]
        if isinstance(errors, list | tuple) and isinstance(x, list | tuple):
            errors = dict(enumerate(errors))
        errors = errors if isinstance(errors, Mapping) else dict.fromkeys(keys, errors)
        if unknown := [key for key in errors if key not in keys]:
            raise ValueError(f"`{name}` has {unknown}, but `xdata{at}` has {keys}.")
        pairs = zip(children, keys, strict=True)
        return [leaf for (_, child), key in pairs for leaf in each(child, errors.get(key))]

    def checked(x: Any, errors: Any) -> Any:
        if other_axes(x, data.y.shape) is None:
            raise ValueError(
                f"`{name}` needs one x for each observation, but `xdata{at}` has shape {x.shape} "
                f"and `ydata{at}` has {data.y.shape}."
            )
        if not _broadcasts(errors.shape, x.shape):
            raise ValueError(
                f"`{name}` has shape {errors.shape}, which does not fit `xdata{at}`'s {x.shape}."
            )
        _check_values(errors, name, omit)
        if is_known(errors) and (np.asarray(errors) < 0).any():
            raise ValueError(f"`{name}` must not be negative. Give 0 for an x that is exact.")
        return errors

    if not jax.tree.leaves(leaves := each(data.x, sigma_x)):
        raise ValueError(f"`{name}` gives no array of `xdata{at}` an error. Leave it out.")
    return leaves


def _broadcasts(shape: tuple[int, ...], to: tuple[int, ...]) -> bool:
    sizes = zip(shape[::-1], to[::-1], strict=False)
    return len(shape) <= len(to) and all(size in (1, full) for size, full in sizes)


def is_known(leaf: Any) -> bool:
    """Whether its values can be looked at now."""
    return not (is_traced(leaf) or intake.is_row(leaf))


def may_have_gaps(data: Data) -> bool:
    """False only if they are all known arrays of numbers, with no NaN and no masked entry."""

    def is_complete(leaf: Any) -> bool:
        if not (isinstance(leaf, np.ndarray | jax.Array) and is_known(leaf)):
            return False
        is_number = jax.dtypes.issubdtype(leaf.dtype, np.number)
        return is_number and not (np.ma.is_masked(leaf) or np.isnan(leaf).any())

    return not all(map(is_complete, jax.tree.leaves(data)))


def _check_values(leaf: Any, name: str, omit: bool) -> None:
    if not is_known(leaf) or is_key(leaf):
        return
    leaf = np.asarray(leaf)
    bad = np.isinf(leaf) if omit else ~np.isfinite(leaf)
    if bad.any():
        raise ValueError(
            f"`{name}` has {bad.sum()} missing or infinite values, the first at "
            f"{np.argwhere(bad)[0].tolist()}. Remove them, or mark them NaN and pass "
            "`nan_policy='omit'`."
        )
    precision.warn_of_loss(leaf, name, whole_too=True)


def without_unread_columns(model: Callable, p0: PyTree, xdata: PyTree) -> PyTree:
    """Tables cut down to what the model reads by name, so that the rest may have gaps."""
    if not any(map(intake.is_table, jax.tree.leaves(xdata))):
        return xdata
    read = set()

    class Watched(intake.Columns):
        def __getitem__(self, label: Any) -> Any:
            read.add(label)
            return super().__getitem__(label)

    def probe(p: PyTree, x: PyTree) -> Any:
        is_table = lambda node: isinstance(node, intake.Columns)
        watched = lambda node: Watched(node._arrays) if is_table(node) else node
        return model(p, jax.tree.map(watched, x, is_leaf=is_table))

    try:
        jax.eval_shape(probe, p0, jax.tree.map(as_index, x_arrays(xdata)))
    except Exception:  # it reads them in some other way
        return xdata
    cut = lambda leaf: intake.columns(leaf, gaps=True, only=read) if intake.is_table(leaf) else leaf
    return jax.tree.map(cut, xdata)


def _check_sigma(data: Data, at: str) -> None:
    assert data.sigma is not None
    if not (_broadcasts(data.sigma.shape, data.y.shape) or data.correlated):
        raise ValueError(
            f"`sigma{at}` has shape {data.sigma.shape}, which does not fit `ydata{at}`'s "
            f"{data.y.shape}."
        )
    if not is_known(data.sigma):
        return
    sigma = np.asarray(data.sigma, float)
    # What belongs to a missing observation does not matter.
    kept = ~np.isnan(np.asarray(data.y)) if is_known(data.y) else np.ones(data.y.shape, bool)
    if data.correlated:
        kept &= ~np.isnan(sigma.diagonal())
        sigma = sigma[kept][:, kept]
        sound = (sigma.diagonal() > 0).all() and np.isfinite(sigma).all()
        if sound and sigma.size:
            sizes = np.sqrt(sigma.diagonal())
            sound = np.linalg.eigvalsh(sigma / np.outer(sizes, sizes))[0] > 0
    else:
        sound = not (kept & (sigma <= 0)).any()
    if not sound:
        raise ValueError(f"`sigma{at}` must be positive or, as a matrix, positive definite.")
