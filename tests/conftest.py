import os
import signal

import jax
import pytest
from hypothesis import HealthCheck, settings

jax.config.update("jax_enable_x64", True)
os.environ["GASJAX_CACHE_DIR"] = "off"

# The tests compile far more than they run, so they ask for the quickest compiler. The notebooks and the
# demo run with the default one.
QUICK_COMPILER = "--xla_backend_optimization_level=0"
if jax.__version_info__ < (0, 11):
    # The older emitters compile twice as fast, but have given wrong derivatives when their code was split.
    QUICK_COMPILER += " --xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
os.environ.setdefault("XLA_FLAGS", QUICK_COMPILER)

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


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
