import os
import signal
import tempfile

import jax
import jax.monitoring
import pytest
from hypothesis import HealthCheck, settings
from matplotlib.backend_bases import RendererBase

jax.config.update("jax_enable_x64", True)

# The workers of one run, and the commands that they start, share their compiled programs.
if "GASJAX_TEST_PROGRAMS" not in os.environ:
    _programs = tempfile.TemporaryDirectory(prefix="gasjax-programs-")
    os.environ["GASJAX_TEST_PROGRAMS"] = _programs.name
os.environ["GASJAX_CACHE_DIR"] = os.environ["GASJAX_TEST_PROGRAMS"]

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


_OWN_NEW_GC = RendererBase.new_gc


@pytest.fixture(autouse=True)
def matplotlib_as_it_came():
    """Importing pandapipes' plotting replaces this method with one that breaks every SVG."""
    RendererBase.new_gc = _OWN_NEW_GC


@pytest.fixture
def ctrl_c():
    """A run that was started in the background would ignore the signal."""
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, handler)


@pytest.fixture(autouse=True)
def no_bound_above_a_plan(monkeypatch):
    """Users get a notice, which most tests ignore. Here it is a failure."""
    monkeypatch.setattr("gasjax._optimize.search.incumbent.report_contradiction", pytest.fail)


@pytest.fixture
def compilations():
    """Grows by one for each program that JAX lowers for compilation."""
    seen = []

    def listen(event, *_, **__):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)
