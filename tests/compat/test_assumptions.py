"""What jaxqn assumes about JAX's internals. Each would otherwise fail in silence if JAX changed."""

import contextlib
import math
import re
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import checkify, sparse
from jax.extend.core import Primitive
from numpy.testing import assert_allclose

import jaxqn
from jaxqn.compat import checkify as checks
from jaxqn.compat import errors, fingerprint, jaxprs, primitives, values, xla

PACKAGE = Path(jaxqn.__file__).parent
INTERNALS = re.compile(
    r"jax\.(core|extend|interpreters|_src|__version|config\.values)|xla_[a-z]+_"
    r"|\.(jaxpr|eqns|invars|outvars|constvars|consts|primitive|aval|in_avals|out_avals|effects)\b"
)


def traced(function, *inputs):
    return jax.make_jaxpr(lambda *inputs: function(*inputs))(*inputs)


def names_in(function, *inputs):
    return {operation.name for operation in jaxprs.all_operations(traced(function, *inputs))}


def test_only_compat_touches_internals():
    files = [file for file in PACKAGE.rglob("*.py") if PACKAGE / "compat" not in file.parents]
    assert len(files) > 100
    assert not [
        (file.name, hit[0]) for file in files if (hit := INTERNALS.search(file.read_text()))
    ]


def test_the_newest_jax_needs_nothing_that_it_has_marked_for_deletion():
    if xla.LEGACY:
        pytest.skip("older JAX still needs it")
    script = """
import sys, jax, jax.numpy as jnp
from jax.interpreters import batching
vars(batching).pop("primitive_batchers", None)
import jaxqn
from jaxqn.compat import jaxprs
assert not [name for name in sys.modules if name.startswith("jaxqn.compat.legacy")]
if old := vars(jaxprs.JAXPRS[0]).get("jaxpr"):
    def refusing(self):
        assert "jaxqn" not in sys._getframe(1).f_globals["__name__"]
        return old.fget(self)
    jaxprs.JAXPRS[0].jaxpr = property(refusing)
assert jaxqn.minimize(lambda x: jax.jit(jnp.cosh)(x[0] - 1), jnp.zeros(1), gtol=1e-4).success
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_every_primitive_that_is_named_exists():
    modules = [module for name, module in sys.modules.items() if name.startswith("jax._src")]
    items = (item for module in modules for item in list(vars(module).values()))
    existing = {item.name for item in items if type(item) is Primitive or _is_primitive(item)}
    named = {*primitives.INDEX_STEPS, *fingerprint._RULES, *fingerprint._HOST_CALLS}
    for name, group in vars(primitives).items():
        if name.isupper():
            named |= {group} if isinstance(group, str) else set(group)
    named.remove("floor_divide")  # a function. The tests of whole numbers fail if it is renamed
    assert len(named) > 60 and named <= existing, named - existing


def _is_primitive(item):
    return issubclass(type(item), Primitive)


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda x: x[np.int32(1) + jnp.int32(0)], "dynamic_slice"),
        (lambda x: x[np.array([0, 2])], "gather"),
        (lambda x: x / 3.0, primitives.DIVIDE),
        (lambda x: x**0.3, primitives.POWER),
        (lambda x: x @ x, primitives.DOT),
        (lambda x: jnp.arange(3) * x, primitives.CONVERT),
        (lambda x: jnp.where(x > 0, x, 0), primitives.SELECT),
    ],
)
def test_everyday_code_still_becomes_those_primitives(function, expected):
    assert expected in names_in(function, np.ones(3))


def test_a_jitted_function_is_found_with_its_constants():
    table = np.arange(3.0)
    program = traced(jax.jit(lambda x: x * table), np.ones(3))
    assert jaxprs.operations(program)[0].jitted is not None
    assert_allclose(jaxprs.all_constants(program), [table])
    assert_allclose(jaxprs.constants_of(traced(lambda x: x * table, np.ones(3))), [table])


def test_the_interpreter_gives_what_the_function_does():
    table, x = np.arange(3.0), np.array([0.5, -1, 2])
    function = lambda x: (lax.fori_loop(0, 3, lambda _, v: jnp.sin(v) * table, x), 2.0, x)
    for found, expected in zip(
        jaxprs.interpret(traced(function, x), [x]), function(x), strict=True
    ):
        assert_allclose(found, expected)


def test_effects():
    summed = jax.make_jaxpr(lambda x: lax.psum(x, "i"), axis_env=[("i", 2)])(1.0)
    checked = traced(lambda x: checkify.check(x > 0, "positive"), 1.0)
    printed = traced(lambda x: jax.debug.print("{}", x), 1.0)
    assert jaxprs.named_axes(summed) == {"i"} and not jaxprs.has_effects(summed)
    assert jaxprs.has_effects(checked) and not jaxprs.has_effects(checked, ignore_checks=True)
    assert jaxprs.has_effects(printed, ignore_checks=True)
    assert checks.has_checks(checked) and not checks.has_checks(printed)
    assert not checks.has_checks(traced(lambda x: checkify.debug_check(x > 0, "positive"), 1.0))
    fails = lambda x: checks.muted(lambda: checkify.check(jnp.asarray(x) > 0, "positive"))[0]
    assert fails(-1.0) and not fails(1.0)


def test_what_types_record():
    mesh, seen = jax.make_mesh((2,), ("i",)), []

    def look(x):
        seen.extend([values.varying_axes(x), values.varying_axes(jax.eval_shape(jnp.sin, x))])
        seen.append(values.is_tracer(x))
        return x

    split = jax.device_put(np.ones(2), jax.NamedSharding(mesh, jax.P("i")))
    jax.eval_shape(jax.shard_map(look, mesh=mesh, in_specs=jax.P("i"), out_specs=jax.P("i")), split)
    assert seen == [{"i"}, {"i"}, True] and not values.is_tracer(split)
    assert values.mesh_of(jax.typeof(split)).explicit_axes == ("i",)
    assert values.is_sparse(sparse.eye(2)) and not values.is_sparse(split)
    with jax.disable_jit():
        assert values.is_jit_disabled()


def assign(x):
    x[0] = 1


def error_of(function, value):
    with pytest.raises(Exception) as caught:
        jax.eval_shape(lambda x: function(x), value)
    return caught.value


@pytest.mark.parametrize(
    ("function", "value"),
    [
        (bool, 1.0),
        (range, 2),
        (jnp.zeros, 2),
        (lambda n: jnp.ones(3)[:n], 2),
        (lambda x: x[x > 0], np.ones(2)),
        (lambda x: {1.0: 2}[x], 1.0),
        (lambda x: f"{x:.2f}", 1.0),
        (lambda x: x.flags, np.ones(2)),
        (jax.jit(jnp.sin, static_argnums=0), 1.0),
        (assign, np.ones(2)),
    ],
)
def test_errors_that_come_from_tracing_are_recognised(function, value):
    assert errors.is_from_tracing(error_of(function, value))


def test_other_errors_are_not():
    for bug in (lambda x: x + jnp.ones(3), lambda x: {}["a"], lambda x: 1 // 0):
        assert not errors.is_from_tracing(error_of(bug, np.ones(2)))
    assert all(errors.misuses_numpy(error_of(use, 1.0)) for use in (np.sin, math.sin, float))
    assert not errors.misuses_numpy(error_of(bool, 1.0))


def test_missing_derivatives_raise_what_is_expected():
    loop = lambda x: lax.while_loop(lambda v: v < 9, lambda v: 2 * v, x)
    backwards = jax.custom_vjp(lambda x: x)
    backwards.defvjp(lambda x: (x, None), lambda _, g: (g,))
    for refused in (jax.grad(loop), jax.jacfwd(backwards)):
        with pytest.raises(errors.NO_DERIVATIVE):
            refused(1.0)


def test_the_compiler_takes_our_options(monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", "")
    options = dict(xla.cpu_options(all_cores_busy=True))
    assert len(options) == 2 and jax.jit(jnp.sin, compiler_options=options)(0.0) == 0


def test_a_parameter_of_an_unknown_type_leaves_the_fingerprint_in_doubt():
    passing = Primitive("passing")
    passing.def_abstract_eval(lambda x, option: x)
    in_doubt = lambda option: fingerprint.of(
        traced(lambda x: passing.bind(x, option=option), 1.0), ()
    )
    assert in_doubt(jax.tree_util.Partial(jnp.sin)).doubtful and not in_doubt((1, "a")).doubtful


@pytest.mark.parametrize(
    "function",
    [
        *(jax.nn.relu, jax.nn.softplus, jax.nn.logsumexp, jax.scipy.special.gammaln, jnp.sort),
        *(jnp.cumsum, jnp.fft.rfft, jnp.linalg.norm, jax.checkpoint(jnp.sin)),
        lambda x: jnp.interp(x, np.arange(3.0), np.ones(3)),
        lambda x: jnp.linalg.solve(jnp.diag(x), x),
        lambda x: jax.scipy.linalg.expm(jnp.diag(x)),
        lambda x: jnp.convolve(x, x).at[0].add(1),
        lambda x: x + jax.random.normal(jax.random.key(0), (3,)),
        lambda x: lax.scan(lambda c, v: (c + v, c), 0.0, x),
    ],
)
def test_everyday_functions_have_a_fingerprint(function):
    first, second = (fingerprint.of(traced(function, np.ones(3)), ()) for _ in range(2))
    assert not first.doubtful and first.key == second.key


UPGRADES = "jax_custom_jvp3", "jax_custom_vjp3", "jax_remat3"


@contextlib.contextmanager
def upgraded(flag):
    if flag not in jax.config.values:
        pytest.skip(f"this JAX has no {flag}")
    before = jax.config.values[flag]
    jax.config.update(flag, True)
    try:
        yield
    finally:
        jax.config.update(flag, before)


@pytest.mark.parametrize("flag", UPGRADES)
@pytest.mark.slow
def test_the_coming_rules_for_derivatives(flag):
    """A rule that reads a changing value must not be taken for the one that was compiled."""
    shift = [0.0]

    def solution(centre):
        forwards = jax.custom_jvp(lambda x: x**2 / 2)
        forwards.defjvp(lambda x, dx: (x[0] ** 2 / 2, (x[0] - shift[0]) * dx[0]))
        backwards = jax.custom_vjp(lambda x: x**2 / 2)
        backwards.defvjp(lambda x: (x**2 / 2, x), lambda x, g: ((x - shift[0]) * g,))
        fun = lambda x: forwards(x - centre) + jax.checkpoint(backwards)(x - centre)
        return jaxqn.minimize(fun, 0.0, method=jaxqn.BFGS(search=jaxqn.FixedStep()), gtol=1e-9).x

    with upgraded(flag):
        for shift[0] in (0.0, 1.0):
            assert_allclose(solution(3.0), 3 + shift[0])
        logarithm = lambda a: jaxqn.minimize(lambda x: jnp.exp(x) - a * x, 0.0, gtol=1e-9).x
        assert_allclose(jax.vmap(jax.grad(logarithm))(np.array([2.0, 4])), [0.5, 0.25], rtol=1e-6)
