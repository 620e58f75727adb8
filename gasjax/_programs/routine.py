"""A whole program as one machine routine on the CPU.

XLA's CPU runtime calls a separate routine for each fused operation. On a network of some hundred nodes those
calls cost five times the arithmetic, and compiling each routine apart takes longer too. The hint that joins
them is XLA's own and may go in any release, so `probe.py` tries it before it is used.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from gasjax._programs.target import is_partitioned, target_platform

# Kernels trace otherwise inside a routine, so JAX's caches have to tell the two apart.
_is_inside: Any = jax.make_user_context(default_value=False)

# One routine can call neither the YNN library nor the thread pool, and sums more quickly in a single pass.
COMPILER_OPTIONS: dict[str, Any] = {
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,tree_reduction_rewriter",
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_parallel_codegen_split_count": 1,
}
if jax.__version_info__ < (0, 11):
    # This turns a scatter into a loop, which later releases do by themselves.
    COMPILER_OPTIONS["xla_cpu_use_fusion_emitters"] = False
HINT = {"xla_cpu_small_call": "true", "inlineable": "false"}


def is_available() -> bool:
    """Whether the program that is now being traced can be compiled as one routine."""
    # The probe builds on this module.
    from gasjax._programs import probe

    # A routine cannot exchange anything with other devices.
    return target_platform() == "cpu" and not is_partitioned() and probe.verdict()


def is_in_one_routine() -> bool:
    return _is_inside.value


def in_one_routine(function: Callable[..., Any], *arguments: Any) -> tuple[Any, jax.Array]:
    """`function(*arguments)`, in a program with `COMPILER_OPTIONS`. It must not sort or call LAPACK.

    The program has to return the second result too. That reads every argument, because XLA aborts on a
    routine with an argument that nothing reads.
    """
    leaves, structure = jax.tree.flatten(arguments)

    @jax.jit
    def routine(filled: list[Any]) -> tuple[Any, Any]:
        given = iter(filled)
        whole = [next(given) if leaf.size else jnp.zeros(leaf.shape, leaf.dtype) for leaf in leaves]
        witness = sum(leaf.ravel()[0].astype(float) for leaf in filled)
        return function(*jax.tree.unflatten(structure, whole)), witness

    with _is_inside(True):
        result, witness = routine([leaf for leaf in leaves if leaf.size])
    return result, hinted(witness)


def hinted(result: jax.Array) -> jax.Array:
    """Ask XLA to compile the call that gave `result` as one routine."""
    from jax.experimental.xla_metadata import set_xla_metadata

    return set_xla_metadata(result, **HINT)
