"""What the command adds to the library's stored programs: a word while it compiles, and JAX's own cache."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import jax

from gasjax._cli.output import note
from gasjax._programs import around_compiling, folder

_THRESHOLD = "jax_persistent_cache_min_compile_time_secs"


@contextmanager
def programs_kept() -> Iterator[None]:
    """Unlike the library, the command owns its process, so it may change JAX's settings."""
    folder.location.cache_clear()
    location, has_spoken = folder.location(), False
    # The small programs that `stored_jit` does not see go to JAX's cache, unless the user has set that up.
    if location is not None and jax.config.values["jax_compilation_cache_dir"] is None:
        with suppress(OSError):
            folder.prune(location)
        jax.config.update("jax_compilation_cache_dir", str(location))
        jax.config.update(_THRESHOLD, 0)

    @contextmanager
    def compiling() -> Iterator[None]:
        nonlocal has_spoken
        if not has_spoken:
            has_spoken = True
            outlook = "later runs will find the result" if location else "the cache is off or not private"
            note(f"gasjax: compiling, which takes some seconds; {outlook}")
        # JAX's cache need not hold a second copy of a stored program.
        before = jax.config.values[_THRESHOLD]
        jax.config.update(_THRESHOLD, float("inf"))
        try:
            yield
        finally:
            jax.config.update(_THRESHOLD, before)

    with warnings.catch_warnings(), around_compiling(compiling):
        warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
        yield
