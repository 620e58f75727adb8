"""The platform that a program is traced for."""

import jax
import pytest

from gasjax._programs import stored_jit, target_platform, tracing_for


def by_platform(x):
    return x + (1.0 if target_platform() == "cpu" else 2.0)


@pytest.mark.parametrize("jit", [jax.jit, stored_jit])
def test_each_target_gets_its_own_program(jit):
    program = jit(by_platform)
    for platform, expected in [("cpu", 1.0), ("gpu", 2.0), ("cpu", 1.0)]:
        with tracing_for(platform):
            assert program(0.0) == expected
    assert target_platform() == jax.default_backend()
