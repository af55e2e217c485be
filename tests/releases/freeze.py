"""Record the checkout as a release that every later one must honour: `make release NAME=...`."""

import doctest
import enum
import importlib
import inspect
import json
import pkgutil
import re
import sys
from pathlib import Path

import jaxqn
from tests.storage import samples

FOLDER = Path(__file__).parent
MODULES = ("", ".manifolds", ".updates", ".scipy", ".jax_scipy", ".optax", ".plot")


def arguments(function):
    """[name, kind, default] for each argument."""
    default = lambda p: None if p.default is p.empty else repr(p.default)
    parameters = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, default(p)] for p in parameters if p.name != "self"]


def members(cls):
    """The arguments of each public method, and None for each field or property."""
    own = [base for base in cls.__mro__ if base.__module__.startswith("jaxqn")]
    names = {name for base in own for name in [*vars(base), *inspect.get_annotations(base)]}
    found = {name: getattr(cls, name, None) for name in sorted(names) if name[0] != "_"}
    return {name: arguments(m) if inspect.isfunction(m) else None for name, m in found.items()}


def describe(item):
    if not inspect.isclass(item):
        return {"arguments": arguments(item)}
    if issubclass(item, enum.Enum):
        return {"numbers": {member.name: member.value for member in item}}
    if issubclass(item, Warning):
        return {}
    return {"arguments": arguments(item), "members": members(item)}


def interface():
    modules = [importlib.import_module(f"jaxqn{name}") for name in MODULES]
    return {
        f"{module.__name__}.{name}": describe(getattr(module, name))
        for module in modules
        for name in module.__all__
        if callable(getattr(module, name))
    }


def code_blocks(text, language="python"):
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.MULTILINE | re.DOTALL)


def docstring_examples():
    """Each from its first prompt on."""
    names = [info.name for info in pkgutil.walk_packages(jaxqn.__path__, "jaxqn.")]
    modules = [importlib.import_module(name) for name in names if ".legacy." not in name]
    found = (each for module in modules for each in doctest.DocTestFinder().find(module))
    texts = (inspect.cleandoc(each.docstring) for each in found if each.examples)
    return [text[text.index(">>>") :] + "\n" for text in texts]


def manual(root):
    """The scripts of each page, and the examples with their output."""
    texts = {page.name: page.read_text() for page in [root / "README.md", *root.glob("docs/*.md")]}
    pages = {
        name: {language: code_blocks(text, language) for language in ("python", "pycon")}
        for name, text in sorted(texts.items())
    }
    pages["api.md"]["pycon"] = docstring_examples()
    return {name: blocks for name, blocks in pages.items() if any(blocks.values())}


def main(name):
    root = Path(jaxqn.__file__).parents[1]
    lines = lambda table: ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in table.items())
    (FOLDER / name).mkdir()
    for file, table in (("interface.json", interface()), ("manual.json", manual(root))):
        (FOLDER / name / file).write_text(f"{{\n{lines(table)}\n}}\n")
    samples.write(name)


if __name__ == "__main__":
    main(*sys.argv[1:])
