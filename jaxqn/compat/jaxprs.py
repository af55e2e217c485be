"""JAX's traced programs (jaxprs), behind an interface that does not change with its version.

There is one interpreter. Each check or rewriting of a program is a rule for it, on values of the
rule's own choosing.
"""

import functools
import weakref
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

from jax.extend import core, source_info_util

T = TypeVar("T")
Jaxpr = Any  # with or without its constants
Place = tuple[int, int]  # an operation and one of its inputs. The outputs count as a last operation

JAXPRS = core.Jaxpr, getattr(core, "ClosedJaxpr", core.Jaxpr)  # they are one class from JAX 0.12


class Operation(NamedTuple):
    """One equation of a program. Calling it applies it to values."""

    position: int
    equation: Any

    @property
    def name(self) -> str:
        return self.equation.primitive.name

    @property
    def params(self) -> dict[str, Any]:
        return self.equation.params

    @property
    def input_types(self) -> list[Any]:
        return [atom.aval for atom in self.equation.invars]

    @property
    def output_types(self) -> list[Any]:
        return [variable.aval for variable in self.equation.outvars]

    @property
    def effects(self) -> Any:
        return self.equation.effects

    @property
    def jitted(self) -> Jaxpr | None:
        """The program of a `jax.jit`, or None for any other operation."""
        return self.params["jaxpr"] if self.name == "jit" else None

    @property
    def programs(self) -> Iterator[Jaxpr]:
        """Those that it calls, such as the branches of a `cond`."""
        for value in self.params.values():
            items = value if isinstance(value, tuple) else (value,)
            yield from (item for item in items if isinstance(item, JAXPRS))

    def with_programs(self, change: Callable[[Jaxpr], Jaxpr]) -> "Operation":
        """The same operation, but it calls `change(program)` for each of its `programs`."""

        def changed(value: Any) -> Any:
            if type(value) is tuple:
                return tuple(map(changed, value))
            return change(value) if isinstance(value, JAXPRS) else value

        return self.with_params(**{key: changed(value) for key, value in self.params.items()})

    def with_params(self, **changes: Any) -> "Operation":
        return self._replace(equation=self.equation.replace(params=self.params | changes))

    def __call__(self, inputs: Sequence[Any]) -> list[Any]:
        """Its outputs. They keep its place in the user's source, for error messages."""
        equation = self.equation
        primitive, source = equation.primitive, equation.source_info
        names = source_info_util.current_name_stack() + source.name_stack
        with (
            source_info_util.user_context(source.traceback, name_stack=names),
            equation.ctx.manager,
        ):
            outputs = primitive.bind(*inputs, **primitive.get_bind_params(equation.params))
        return outputs if primitive.multiple_results else [outputs]


Rule = Callable[[Operation, list[Any]], list[Any]]


def interpret(
    program: Jaxpr,
    inputs: Iterable[Any],
    rule: Rule = Operation.__call__,
    *,
    known: Callable[[Any], Any] = lambda value: value,
    constants: Iterable[Any] | None = None,
    literals: Mapping[Place, Any] | None = None,
) -> list[Any]:
    """The program's outputs, with `rule(operation, its inputs)` giving those of each operation.

    `known` turns the program's constants and literals into the rule's values. Or else `constants`
    gives all of the former, and `literals` some of the latter.
    """
    jaxpr, replaced = bare(program), literals or {}
    constants = map(known, constants_of(program)) if constants is None else constants
    values = dict(zip(jaxpr.constvars, constants, strict=False))
    values.update(zip(jaxpr.invars, inputs, strict=True))

    def read(k: int, atoms: Sequence[Any]) -> list[Any]:
        literal = lambda place, atom: replaced[place] if place in replaced else known(atom.val)
        return [literal((k, at), a) if is_literal(a) else values[a] for at, a in enumerate(atoms)]

    for k, equation in enumerate(jaxpr.eqns):
        outputs = rule(Operation(k, equation), read(k, equation.invars))
        values.update(zip(equation.outvars, outputs, strict=True))
    return read(len(jaxpr.eqns), jaxpr.outvars)


def rewritten(program: Jaxpr, change: Callable[[Operation], Operation]) -> Jaxpr:
    """With `change(operation)` in place of each operation. Their types must stay as they are."""
    jaxpr = bare(program).replace(eqns=[change(each).equation for each in operations(program)])
    return jaxpr if program is bare(program) else program.replace(jaxpr=jaxpr)


def bare(program: Jaxpr) -> Any:
    return program if isinstance(program, core.Jaxpr) else program.jaxpr


def constants_of(program: Jaxpr) -> list[Any]:
    return list(getattr(program, "consts", ()))  # before JAX 0.12, a bare jaxpr has none


def all_constants(program: Jaxpr) -> list[Any]:
    """With those of the jitted functions that it calls, in the order of the calls."""
    found = constants_of(program)
    for operation in operations(program):
        if (inner := operation.jitted) is not None:
            found += constants_of_jitted(inner)
    return found


def constant_types(program: Jaxpr) -> list[Any]:
    return [variable.aval for variable in bare(program).constvars]


def input_types(program: Jaxpr) -> list[Any]:
    return [variable.aval for variable in bare(program).invars]


def output_types(program: Jaxpr) -> list[Any]:
    return [atom.aval for atom in bare(program).outvars]


def operations(program: Jaxpr) -> list[Operation]:
    return list(map(Operation._make, enumerate(bare(program).eqns)))


def all_operations(program: Jaxpr) -> Iterator[Operation]:
    """With those of the programs that it calls, at any depth."""
    for operation in operations(program):
        yield operation
        for inner in operation.programs:
            yield from all_operations(inner)


def literals_of(program: Jaxpr) -> Iterator[tuple[Place, str | None, Any, Any]]:
    """Each number written into it: its place, its operation's name (or None), dtype and value."""
    jaxpr = bare(program)
    uses = [(equation.primitive.name, equation.invars) for equation in jaxpr.eqns]
    for k, (name, atoms) in enumerate([*uses, (None, jaxpr.outvars)]):
        for position, atom in enumerate(atoms):
            if is_literal(atom):
                yield (k, position), name, atom.aval.dtype, atom.val


def is_literal(atom: Any) -> bool:
    return isinstance(atom, core.Literal)


def named_axes(item: Jaxpr | Operation) -> frozenset[Hashable]:
    """The axes of the collectives in a program or an operation."""
    return frozenset(e.name for e in item.effects if type(e).__name__ == "NamedAxisEffect")


def has_effects(item: Jaxpr | Operation, ignore_checks: bool = False) -> bool:
    """Whether it does more than compute, as a callback or a check of `checkify` does."""
    silent = ("NamedAxisEffect", "ErrorEffect") if ignore_checks else ("NamedAxisEffect",)
    return any(type(effect).__name__ not in silent for effect in item.effects)


def read_once(read: Callable[[Jaxpr], T]) -> Callable[[Jaxpr], T]:
    """A cache that does not keep its programs alive. All threads get the very same answer."""
    answers: weakref.WeakKeyDictionary[Any, T] = weakref.WeakKeyDictionary()

    @functools.wraps(read)
    def cached(program: Jaxpr) -> T:
        answer = answers.get(program)
        return answers.setdefault(program, read(program)) if answer is None else answer

    return cached


constants_of_jitted = read_once(all_constants)  # JAX takes a jitted function to stay as it was
