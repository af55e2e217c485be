"""Write `api.md` from the docstrings. Run it with `make docs`; a test checks that it is current."""

import ast
import importlib
import inspect
import re
import textwrap
from pathlib import Path

MODULES = (
    "jaxqn",
    "jaxqn.manifolds",
    "jaxqn.updates",
    "jaxqn.scipy",
    "jaxqn.jax_scipy",
    "jaxqn.optax",
    "jaxqn.plot",
)


def signature(item):
    """From the source, without annotations, so that it reads the same under every JAX."""
    node = ast.parse(textwrap.dedent(inspect.getsource(item))).body[0]
    if isinstance(node, ast.FunctionDef):
        for argument in ast.walk(node.args):
            if isinstance(argument, ast.arg):
                argument.annotation = None
        return f"({re.sub('^self(, )?', '', ast.unparse(node.args))})"
    if not hasattr(item, "__dataclass_params__") or item.__module__.endswith(OUTPUTS):
        return ""
    plain = inspect.signature(item)
    bare = [p.replace(annotation=p.empty) for p in plain.parameters.values()]
    return str(plain.replace(parameters=bare, return_annotation=plain.empty))


# Modules whose classes users get, and do not build.
OUTPUTS = ("results", "fit", "gradient_check")


def members(cls):
    """A line for each field of an output, and for each documented property and method."""
    lines, examples = [], []
    if not signature(cls) and cls.__name__ not in ("State", "InverseHessian"):
        for name, note in re.findall(
            r"^    (\w+): [^#\n]*(?:# (.*))?$", inspect.getsource(cls), re.M
        ):
            lines.append(f"- `{name}`" + (f": {note}" if note else ""))
    for name, member in vars(cls).items():
        function = member.fget if isinstance(member, property) else member
        is_own = not any(hasattr(base, name) for base in cls.__mro__[1:])
        if inspect.isfunction(function) and function.__doc__ and name[0] != "_" and is_own:
            call = signature(function) if function is member else ""
            prose, _, example = inspect.getdoc(function).partition(">>>")
            lines.append(f"- `{name}{call}`: {' '.join(prose.split())}")
            examples += [f"\n```pycon\n>>>{example}\n```"] * bool(example)
    return "\n".join(lines + examples)


def entry(module, name):
    item = getattr(module, name)
    prose, _, example = inspect.getdoc(item).partition(">>>")
    prose = re.sub(r"\n {8}", " ", prose.replace("Args:\n", ""))
    prose = re.sub(r"^    ([*\w, ]+): ", r"- `\1`: ", prose, flags=re.M)
    parts = [
        f"### {name}",
        f"`{module.__name__}.{name}{signature(item)}`",
        prose.strip(),
        members(item) if inspect.isclass(item) else "",
        f"```pycon\n>>>{example}\n```",
    ]
    return "\n\n".join(filter(None, parts))


def page():
    parts = [
        "# API reference",
        "Made from the docstrings by `make docs`. The examples assume `import jax, jaxqn`, "
        "`import jax.numpy as jnp` and `import numpy as np`.",
    ]
    for module in map(importlib.import_module, MODULES):
        names = [name for name in module.__all__ if callable(getattr(module, name))]
        names.sort(key=lambda name: (name != "minimize", name[0].isupper(), name))
        parts += [f"## {module.__name__}", inspect.getdoc(module)]
        parts += [entry(module, name) for name in names]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(page())
