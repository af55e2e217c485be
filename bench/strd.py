"""NIST's 27 nonlinear regressions, read from NIST's own files, the formulas included.

They are published at https://www.itl.nist.gov/div898/strd/nls/nls_main.shtml. Put the `.dat` files
in a folder, and name it in JAXQN_NIST.
"""

import ast
import itertools
import operator
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from bench import reference

FOLDER = Path(os.environ.get("JAXQN_NIST", reference.FOLDER / "nist"))

_FUNCTIONS = {"exp": jnp.exp, "sin": jnp.sin, "cos": jnp.cos, "arctan": jnp.arctan}
_OPERATORS = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
}
# The parameters of terms that can change places, and those that can change sign all together.
_TERMS = {
    "Lanczos": [(0, 1), (2, 3), (4, 5)],
    "Gauss": [(2, 3, 4), (5, 6, 7)],
    "MGH17": [(1, 3), (2, 4)],
}
_SIGNS = {"Gauss": [(4,), (7,)], "Eckerle": [(0, 1)]}


class Regression(NamedTuple):
    name: str
    model: Callable[[Any, Any], Any]
    x: np.ndarray
    y: np.ndarray
    starts: np.ndarray  # a far one and a near one
    certified: np.ndarray
    deviations: np.ndarray

    def misfit(self, b: Any) -> Any:
        return jnp.sum((self.model(b, self.x) - self.y) ** 2)

    def arranged(self, b: Any) -> tuple[np.ndarray, np.ndarray]:
        """Of the parameters that give the same curve, those nearest NIST's, and their order."""
        terms, signs = (
            next((groups for key, groups in table.items() if self.name.startswith(key)), [])
            for table in (_TERMS, _SIGNS)
        )
        forms = []
        for moved in itertools.permutations(terms):
            order = np.arange(len(b))
            order[list(sum(terms, ()))] = sum(moved, ())
            form = np.asarray(b, float)[order]
            for group in map(list, signs):
                form[group] *= np.sign(form[group[0]] * self.certified[group[0]])
            forms.append((form, order))
        return min(forms, key=lambda pair: np.abs(pair[0] / self.certified - 1).max())


def regressions() -> list[Regression]:
    if not (files := sorted(FOLDER.glob("*.dat"))):
        raise reference.Missing("NIST's files are absent: see `bench/strd.py`")
    return list(map(_read, files))


def digits(estimate: Any, certified: np.ndarray) -> float:
    """How many digits of the worst entry are right. NaN has none."""
    error = np.abs(estimate / certified - 1).max()
    return -np.log10(error + 1e-16) if error < 1 else 0.0


def _read(file: Path) -> Regression:
    text = file.read_text()

    def lines(part: str) -> list[str]:
        first, last = map(int, re.search(rf"{part}\s+\(lines\s+(\d+) to\s+(\d+)", text).groups())
        return text.splitlines()[first - 1 : last]

    far, near, certified, deviations = np.loadtxt(lines("Starting Values"), usecols=(2, 3, 4, 5)).T
    y, *x = np.loadtxt(lines("Data")).T
    side, formula = re.search(r"^\s*(y|log\[y\])\s*=(.*?)\+\s*e\s*$", text, re.M | re.S).groups()
    tree = ast.parse(" ".join(formula.split()).translate(str.maketrans("[]", "()")), mode="eval")

    def model(b: Any, x: Any) -> Any:
        names = {"pi": np.pi} | {f"b{k + 1}": b[k] for k in range(len(certified))}
        return _value(tree.body, names | ({"x": x} if x.ndim == 1 else {"x1": x[0], "x2": x[1]}))

    y, starts = y if side == "y" else np.log(y), np.stack([far, near])
    return Regression(file.stem, model, np.squeeze(x), y, starts, certified, deviations)


def _value(node: ast.expr, names: dict[str, Any]) -> Any:
    match node:
        case ast.Constant(value=number):
            return number
        case ast.Name(id=name):
            return names[name]
        case ast.UnaryOp(op=sign, operand=inner):
            return _OPERATORS[type(sign)](_value(inner, names))
        case ast.BinOp(left=left, op=sign, right=right):
            return _OPERATORS[type(sign)](_value(left, names), _value(right, names))
        case ast.Call(func=ast.Name(id=name), args=[inner]):
            return _FUNCTIONS[name](_value(inner, names))
    raise ValueError(f"`{ast.unparse(node)}` is no part of NIST's formulas.")
