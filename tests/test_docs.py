"""Every example in a docstring, the README or the manual runs, with JAX at its defaults."""

import doctest
import importlib
import pkgutil
import re
import runpy
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqn

ROOT = Path(__file__).parents[1]
MODULES = [info.name for info in pkgutil.walk_packages(jaxqn.__path__, "jaxqn.")]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize("name", MODULES)
def test_docstrings(name, float32):
    module = importlib.import_module(name)
    names = {"jax": jax, "jnp": jnp, "np": np, "jaxqn": jaxqn}
    assert not doctest.testmod(module, globs=names, optionflags=doctest.ELLIPSIS).failed


@pytest.mark.parametrize("name", ["jaxqn", *MODULES])
def test_public_names_have_examples(name):
    module = importlib.import_module(name)
    public = (getattr(module, item) for item in getattr(module, "__all__", ()))
    assert not [item for item in public if callable(item) and ">>>" not in (item.__doc__ or "")]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_pages(page, float32):
    text, names = page.read_text(), {"__name__": "__main__"}
    for block in re.findall(r"^```python\n(.*?)^```", text, re.MULTILINE | re.DOTALL):
        exec(compile(block, page.name, "exec"), names)
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists(), target


def test_the_api_reference_is_current():
    made = runpy.run_path(str(ROOT / "docs" / "make_api.py"))["page"]()
    assert (ROOT / "docs" / "api.md").read_text() == made, "Run `make docs`."


def test_every_status_is_explained():
    page = (ROOT / "docs" / "stopping.md").read_text()
    assert not [status for status in jaxqn.Status if f"`{status.name}`" not in page]


def test_demo(capsys, float32):
    runpy.run_path(str(ROOT / "examples" / "bootstrap.py"), run_name="__main__")
    assert "2,000 of 2,000 converged" in capsys.readouterr().out
