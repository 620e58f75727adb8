"""How gasjax runs JAX: in 64 bits for its own calls, and with compiled programs kept on disk."""

from gasjax._programs.context import (
    in_float64,
    is_transforming,
    members_in_float64,
    require_x64,
    user_has_x64,
)
from gasjax._programs.stored import around_compiling, on_cpu, stored_jit

__all__ = [
    "around_compiling",
    "in_float64",
    "is_transforming",
    "members_in_float64",
    "on_cpu",
    "require_x64",
    "stored_jit",
    "user_has_x64",
]
