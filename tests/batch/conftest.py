import jax.monitoring
import pytest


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
