"""How gasjax runs JAX. All that leans on what JAX does not promise lies in this package."""

from gasjax._programs.context import (
    in_float64,
    is_staging,
    is_traced,
    is_tracer,
    is_transforming,
    members_in_float64,
    outside_transforms,
    require_x64,
    user_has_x64,
)
from gasjax._programs.stored import around_compiling, on_cpu, stored_jit
from gasjax._programs.target import on_host, target_platform, tracing_for

__all__ = [
    "around_compiling",
    "in_float64",
    "is_staging",
    "is_traced",
    "is_tracer",
    "is_transforming",
    "members_in_float64",
    "on_cpu",
    "on_host",
    "outside_transforms",
    "require_x64",
    "stored_jit",
    "target_platform",
    "tracing_for",
    "user_has_x64",
]
