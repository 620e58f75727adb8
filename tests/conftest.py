import os

import jax
from hypothesis import HealthCheck, settings

jax.config.update("jax_enable_x64", True)
os.environ["GASJAX_CACHE_DIR"] = "off"

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
