import os

import jax
import matplotlib.pyplot as plt
import pytest

from bench import reference

if jax.__version_info__ < (0, 11):
    # Nearly all of the suite's time is compiling, which this cuts to a third.
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")
jax.config.update("jax_enable_x64", True)
plt.switch_backend("agg")


@pytest.fixture
def float32():
    """JAX as it comes, with 64-bit types off."""
    with jax.enable_x64(False):
        yield


@pytest.fixture
def shared():
    """Load a reference module by name, or skip the test."""

    def load(name):
        try:
            return reference.load(name)
        except reference.Missing as reason:
            pytest.skip(str(reason))

    return load


_compiled = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, *_, **__: _compiled.append(event) if "backend_compile" in event else None
)


@pytest.fixture
def compilations():
    """A list that gains an entry whenever XLA compiles something."""
    _compiled.clear()
    return _compiled


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_code():
    yield
    jax.clear_caches()


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")
