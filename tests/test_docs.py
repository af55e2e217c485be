"""The manual is complete and current. `releases/` runs its code, and so that of the docstrings."""

import importlib
import pkgutil
import re
import runpy
from pathlib import Path

import pytest

import jaxqn
from tests.releases import freeze

ROOT = Path(__file__).parents[1]
MODULES = [info.name for info in pkgutil.walk_packages(jaxqn.__path__, "jaxqn.")]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize("name", ["jaxqn", *MODULES])
def test_public_names_have_examples(name):
    module = importlib.import_module(name)
    public = (getattr(module, item) for item in getattr(module, "__all__", ()))
    assert not [item for item in public if callable(item) and ">>>" not in (item.__doc__ or "")]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
        assert (page.parent / target).exists(), target


def test_the_api_reference_has_every_public_name():
    page = (ROOT / "docs" / "api.md").read_text()
    assert not [name for name in jaxqn.__all__ if not re.search(rf"`(jaxqn\.)?{name}`", page)]
    assert not [name for name in freeze.MODULES if f"automodule:: jaxqn{name}\n" not in page]


def test_every_status_is_explained():
    page = (ROOT / "docs" / "stopping.md").read_text()
    assert not [status for status in jaxqn.Status if f"`{status.name}`" not in page]


@pytest.mark.slow
def test_demo(capsys, float32):
    runpy.run_path(str(ROOT / "examples" / "bootstrap.py"), run_name="__main__")
    assert "2,000 of 2,000 converged" in capsys.readouterr().out


def test_every_source_that_the_code_names_is_among_the_references():
    page = (ROOT / "docs" / "references.md").read_text()
    code = " ".join(" ".join(file.read_text() for file in ROOT.glob("jaxqn/**/*.py")).split())
    cited = set(re.findall(r"([^\W\d][\w-]+)\.?(?: \(|, )((?:19|20)\d\d)[),]", code))
    assert len(cited) > 25
    assert not [source for source in cited if not re.search(r"{}\.? \({}\)".format(*source), page)]
