"""`jax.jit` that can keep its compiled programs on disk, so that a later process need not even trace them.

JAX's own cache spares only the compiler: it finds a program by its lowered text, and for the larger
kernels tracing and lowering take longer than all the rest of a command.
"""

import contextlib
import hashlib
import io
import os
import pickle
import tempfile
import threading
import types
from collections.abc import Callable, Sequence
from functools import cache, update_wrapper
from importlib import import_module
from pathlib import Path
from typing import Any

import jax
from jax.extend.core import take_current_trace

_DIGEST_BYTES = 32
# Their code is pinned by the key. Any other function could change while its name stays.
_KNOWN_PACKAGES = ("gasjax", "jax", "jaxlib", "equinox", "numpy", "builtins", "copyreg", "functools")
_folder: Path | None = None
_compiling = threading.RLock()


def keep_programs_in(folder: Path | None) -> None:
    """The folder will hold machine code, so nobody but the user may be able to write to it."""
    global _folder
    _folder = folder


def is_transforming() -> bool:
    """Whether the caller runs inside `jit`, `vmap` or `grad`, even if all its arguments are known."""
    with take_current_trace() as trace:
        return type(trace).__name__ != "EvalTrace"


def on_cpu(options: dict[str, Any] | None) -> dict[str, Any] | None:
    """These compiler options where they apply. XLA's options come and go, and an unknown one is an error."""
    if not options or jax.default_backend() != "cpu":
        return None
    try:
        jax.jit(lambda: None).lower().compile(options)
    except jax.errors.JaxRuntimeError:
        return None
    return options


class stored_jit:
    """Like `jax.jit`, for a function at module level whose result depends on its arguments alone."""

    def __init__(
        self,
        function: Callable[..., Any],
        *,
        static_argnums: int | Sequence[int] = (),
        static_argnames: str | Sequence[str] = (),
        **jit_options: Any,
    ) -> None:
        update_wrapper(self, function)
        self._function = function
        self._numbers = (static_argnums,) if isinstance(static_argnums, int) else tuple(static_argnums)
        self._names = (static_argnames,) if isinstance(static_argnames, str) else tuple(static_argnames)
        statics = {"static_argnums": self._numbers or None, "static_argnames": self._names or None}
        self.jitted = jax.jit(function, **statics, **jit_options)  # type: ignore[call-overload]
        self._options = jit_options
        # JAX takes a static argument by position or by name, whichever way it was declared.
        positional = function.__code__.co_varnames[: function.__code__.co_argcount]
        self._static = {*self._numbers, *self._names}
        for pair in enumerate(positional):
            if self._static.intersection(pair):
                self._static.update(pair)
        self._loaded: dict[Any, Callable[..., Any]] = {}

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if _folder is None or is_transforming():
            return self.jitted(*args, **kwargs)
        given: dict[Any, Any] = {**dict(enumerate(args)), **kwargs}
        static = {place: given.pop(place) for place in list(given) if place in self._static}
        leaves, structure = jax.tree.flatten(list(given.values()))
        signature = (tuple(static.items()), tuple(given), structure, tuple(map(jax.typeof, leaves)))
        program = self._loaded.get(signature)
        if program is None:
            with _compiling:
                program = self._loaded.get(signature) or self._find(signature, leaves, _folder)
                self._loaded[signature] = program
        return program(*leaves)

    def _find(self, signature: tuple[Any, ...], leaves: list[Any], folder: Path) -> Callable[..., Any]:
        static, places, structure, kinds = signature

        def flat(*leaves: Any) -> Any:
            given = {**dict(static), **dict(zip(places, jax.tree.unflatten(structure, leaves), strict=True))}
            args = [given.pop(place) for place in sorted(place for place in given if isinstance(place, int))]
            return self._function(*args, **given)

        # A name of its own keeps it apart from JAX's cache, whose programs cannot be saved a second time.
        flat.__name__ = f"stored_{self._function.__name__}"
        jitted = jax.jit(flat, **self._options)
        try:
            name = (self._function.__module__, self._function.__qualname__)
            shapes = [(kind.shape, str(kind.dtype), kind.weak_type) for kind in kinds]
            path = folder / _key((name, self._options, static, places, structure, shapes))
        except (pickle.PicklingError, TypeError, AttributeError):
            return jitted
        # A missing or damaged file, or a folder that cannot be written, only costs time.
        with contextlib.suppress(Exception):
            return _read(path)
        lowered = jitted.lower(*leaves)
        threshold = "jax_persistent_cache_min_compile_time_secs"
        before = getattr(jax.config, threshold)
        jax.config.update(threshold, float("inf"))
        try:
            compiled = lowered.compile()
        finally:
            jax.config.update(threshold, before)
        with contextlib.suppress(Exception):
            _write(path, compiled)
        return compiled


class _ProgramPickler(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        """Equinox marks a module's structure with objects that it knows by identity. Those go by name."""
        home = type(value).__module__
        if isinstance(value, type) or not home.startswith("equinox"):
            return NotImplemented
        return next(
            (name for name, item in vars(import_module(home)).items() if item is value), NotImplemented
        )


class _KeyPickler(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        is_code = isinstance(value, type | types.FunctionType)
        if is_code and value.__module__.partition(".")[0] not in _KNOWN_PACKAGES:
            raise pickle.PicklingError(f"{value} is not pinned by the key")
        return NotImplemented


def _key(description: Any) -> str:
    text = io.BytesIO()
    pickler = _KeyPickler(text)
    # Without the memo, equal values give equal bytes whether or not they are one object.
    pickler.fast = True
    device = jax.local_devices()[0]
    settings = (jax.config.read("jax_enable_x64"), os.environ.get("XLA_FLAGS"))
    pickler.dump(
        (_code_digest(), device.client.platform_version, device.device_kind, device.id, settings, description)
    )
    return hashlib.sha256(text.getvalue()).hexdigest()


@cache
def _code_digest() -> bytes:
    versions = [import_module(name).__version__ for name in ("jax", "jaxlib", "equinox", "numpy")]
    digest = hashlib.sha256(repr(versions).encode())
    for path in sorted(Path(__file__).parent.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.digest()


def _read(path: Path) -> Callable[..., Any]:
    from jax.experimental.serialize_executable import deserialize_and_load

    content = path.read_bytes()
    digest, body = content[:_DIGEST_BYTES], content[_DIGEST_BYTES:]
    if hashlib.sha256(body).digest() != digest:
        raise ValueError(f"{path} is damaged")
    if b"lapack_" in body:
        # JAX binds LAPACK while it lowers a call to it, and a program that finds it unbound crashes.
        jax.jit(jax.lax.linalg.cholesky).lower(jax.ShapeDtypeStruct((2, 2), float))
    code, in_tree, out_tree = pickle.loads(body)
    program = deserialize_and_load(code, in_tree, out_tree, execution_devices=jax.local_devices()[:1])
    with contextlib.suppress(OSError):
        path.touch()  # the oldest files go first when the cache is full
    return program


def _write(path: Path, compiled: jax.stages.Compiled) -> None:
    from jax.experimental.serialize_executable import serialize

    text = io.BytesIO()
    _ProgramPickler(text).dump(serialize(compiled))
    body = text.getvalue()
    with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as file:
        file.write(hashlib.sha256(body).digest() + body)
    os.replace(file.name, path)
