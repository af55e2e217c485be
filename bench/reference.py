"""Reference files that live outside the project, and that tests use where they find them.

They are looked for in the folder JAXQN_REFERENCE, or else in `shared` beside the checkout.
"""

import importlib.util
import os
from pathlib import Path
from types import ModuleType

FOLDER = Path(os.environ.get("JAXQN_REFERENCE", Path(__file__).resolve().parents[2] / "shared"))


class Missing(Exception):
    """A benchmark or test cannot run here, and is skipped."""


def load(name: str) -> ModuleType:
    spec = importlib.util.spec_from_file_location(f"reference_{name}", FOLDER / f"{name}.py")
    if spec is None or spec.loader is None or not (FOLDER / f"{name}.py").exists():
        raise Missing(f"the reference file {name}.py is absent; set JAXQN_REFERENCE to its folder")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module
