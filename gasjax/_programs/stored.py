"""`jax.jit` that keeps its compiled programs on disk, so that a later process need not even trace them.

JAX's own cache spares only the compiler: it finds a program by its lowered text, and for the larger
kernels tracing and lowering take longer than all the rest of a command. It is also a global setting.
"""

import pickle
import threading
import uuid
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from functools import update_wrapper, wraps
from typing import Any, TypeVar

import jax

from gasjax._programs import entries, folder
from gasjax._programs.context import is_transforming
from gasjax._programs.hazards import require_own_threads
from gasjax._programs.options import accepted_on_cpu
from gasjax._programs.target import chosen_platform, default_device

T = TypeVar("T")
Program = Callable[..., Any]
Observer = Callable[[], AbstractContextManager[Any]]

# For each function. A program that has left memory is read from disk again.
_MOST_IN_MEMORY = 128
_config: Any = jax.config
_compiling = threading.RLock()
_observers: list[Observer] = [nullcontext]
_values: dict[Hashable, Any] = {}


@contextmanager
def around_compiling(observer: Observer) -> Iterator[None]:
    """Within this block, every `stored_jit` that has to compile does so inside `with observer()`."""
    _observers.append(observer)
    try:
        yield
    finally:
        _observers.remove(observer)


class _CpuOptions(dict[str, Any]):
    """Compiler options that are left out on other backends, and where XLA does not know them."""


def on_cpu(options: dict[str, Any] | None) -> dict[str, Any] | None:
    """Mark `compiler_options` for `stored_jit` as the CPU's. This does not start a backend."""
    return _CpuOptions(options) if options else None


class stored_jit:
    """Like `jax.jit`, for a function at module level whose result depends on its arguments alone.

    A call is cheapest with the static arguments first, no keywords, and shapes that the static ones fix.
    `jitted` is the plain `jax.jit`, without compiler options, which is what runs under a transform.
    """

    def __init__(
        self,
        function: Program,
        *,
        static_argnums: int | Sequence[int] = (),
        static_argnames: str | Sequence[str] = (),
        compiler_options: dict[str, Any] | None = None,
    ) -> None:
        update_wrapper(self, function)
        self._function, self._options = function, compiler_options
        numbers = (static_argnums,) if isinstance(static_argnums, int) else tuple(static_argnums)
        names = (static_argnames,) if isinstance(static_argnames, str) else tuple(static_argnames)
        self._statics: dict[str, Any] = {"static_argnums": numbers or None, "static_argnames": names or None}
        self.jitted = jax.jit(function, **self._statics)
        # JAX takes a static argument by position or by name, whichever way it was declared.
        self._static = {*numbers, *names}
        for pair in enumerate(function.__code__.co_varnames[: function.__code__.co_argcount]):
            if self._static.intersection(pair):
                self._static.update(pair)
        positions = sorted(place for place in self._static if isinstance(place, int))
        self._leading = len(positions) if positions == list(range(len(positions))) else None
        self._by_platform: dict[str, Program] = {}
        self._by_signature: dict[Any, Program] = {}
        # The only program so far for these static arguments, or None once they have needed a second.
        self._by_static: dict[Any, Program | None] = {}

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        require_own_threads()
        if is_transforming() or _config.jax_disable_jit:
            return self.jitted(*args, **kwargs)
        if folder.location() is None:
            return self._not_stored(*args, **kwargs)
        static, dynamic, named = self._split(args, kwargs)
        static = (static, chosen_platform(), str(_config.jax_default_device))
        if program := self._by_static.get(static):
            try:
                return program(*dynamic, **named)
            except (TypeError, ValueError):
                # A program checks its arguments far more quickly than a signature could be built for them.
                pass
        leaves, structure = jax.tree.flatten((dynamic, named))
        if any(isinstance(leaf, jax.Array) and leaf.committed and _is_elsewhere(leaf) for leaf in leaves):
            return self._not_stored(*args, **kwargs)
        shapes = tuple((kind.shape, kind.dtype, kind.weak_type) for kind in map(jax.typeof, leaves))
        signature = (static, structure, shapes, _config.jax_enable_x64)
        if (program := self._by_signature.get(signature)) is None:
            with _compiling:
                program = self._by_signature.get(signature) or self._find(signature, args, kwargs)
                _remember(self._by_signature, signature, program)
                is_only = self._by_static.get(static, program) is program
                _remember(self._by_static, static, program if is_only else None)
        return program(*dynamic, **named)

    def _split(
        self, args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> tuple[Any, tuple[Any, ...], dict[str, Any]]:
        """The static arguments as one key, the other positional ones, and the other keywords."""
        if not kwargs and self._leading is not None:
            return args[: self._leading], args[self._leading :], kwargs
        given = (*enumerate(args), *sorted(kwargs.items()))
        static = {place: value for place, value in given if place in self._static}
        dynamic = tuple(value for place, value in enumerate(args) if place not in static)
        named = {name: value for name, value in kwargs.items() if name not in static}
        # No key of the first form begins with the class itself.
        return (stored_jit, *static.items()), dynamic, named

    def _compiler_options(self) -> dict[str, Any] | None:
        if not isinstance(self._options, _CpuOptions):
            return self._options
        return accepted_on_cpu(self._options) if default_device().platform == "cpu" else None

    def _not_stored(self, *args: Any, **kwargs: Any) -> Any:
        platform = default_device().platform
        if platform not in self._by_platform:
            self._by_platform[platform] = self._observed_jit()
        return self._by_platform[platform](*args, **kwargs)

    def _observed_jit(self) -> Program:
        @wraps(self._function)
        def observed(*args: Any, **kwargs: Any) -> Any:
            with _observers[-1]():
                return self._function(*args, **kwargs)

        return jax.jit(observed, **self._statics, compiler_options=self._compiler_options())

    def _find(self, signature: tuple[Any, ...], args: tuple[Any, ...], kwargs: dict[str, Any]) -> Program:
        key = entries.key_of(
            (self._function.__module__, self._function.__qualname__, self._options, signature)
        )
        # An entry that is missing or damaged, or a folder that cannot be written, only costs time.
        if key:
            with suppress(Exception):
                return entries.from_bytes(folder.read(key), signature[1])
        with _observers[-1]():
            compiled = self._compile(args, kwargs)
        if key:
            with suppress(Exception):
                folder.write(key, entries.to_bytes(compiled))
        return compiled

    def _compile(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> jax.stages.Compiled:
        _, dynamic, named = self._split(args, kwargs)
        static_args = {place: value for place, value in enumerate(args) if place in self._static}
        static_named = {name: value for name, value in kwargs.items() if name not in named}
        function, count = self._function, len(args)

        def bound(*traced: Any, **traced_named: Any) -> Any:
            rest = iter(traced)
            whole = [static_args[place] if place in static_args else next(rest) for place in range(count)]
            return function(*whole, **static_named, **traced_named)

        # A program that JAX's own cache hands out cannot be saved again. A new name is never found there.
        suffix = f"_{uuid.uuid4().hex}" if _config.jax_compilation_cache_dir else ""
        bound.__name__ = function.__name__ + suffix
        return jax.jit(bound).lower(*dynamic, **named).compile(self._compiler_options())


def stored_value(description: Hashable, compute: Callable[[], T]) -> T:
    """`compute()`, kept beside the programs. `description` must hold all that it depends on but our code."""
    with suppress(KeyError):
        return _values[description]
    key = entries.key_of(description) if folder.location() else None
    value = _read_or_compute(key, compute) if key else compute()
    with _compiling:
        _remember(_values, description, value)
    return value


def _read_or_compute(key: str, compute: Callable[[], T]) -> T:
    with suppress(Exception):
        return pickle.loads(folder.read(key))
    value = compute()
    with suppress(Exception):
        folder.write(key, entries.pickled(value))
    return value


def _is_elsewhere(array: jax.Array) -> bool:
    """Programs are stored for the default device only."""
    return array.devices() != {default_device()}


def _remember(memory: dict[Any, Any], key: Any, value: Any) -> None:
    memory[key] = value
    if len(memory) > _MOST_IN_MEMORY:
        del memory[next(iter(memory))]
