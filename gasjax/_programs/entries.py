"""A compiled program as bytes, and the key that covers everything it depends on."""

import hashlib
import io
import os
import pickle
import sys
import types
from functools import cache
from importlib import import_module, metadata
from pathlib import Path
from typing import Any

import jax
from jax.extend.core import Jaxpr

from gasjax._programs.target import default_device
from gasjax._version import VERSION

_LIBRARIES = ("jax", "jaxlib", "equinox", "numpy", "optax", "scipy")
# The key pins the code of these. Any other function could change while its name stays.
_PINNED_PACKAGES = ("gasjax", "builtins", "copyreg", "functools", *_LIBRARIES)
# JAX's settings are all part of the key, except those with one of these words, which change no program.
_NEUTRAL_WORDS = {"cache", "log", "logging", "dump", "traceback", "preemption", "visible"}
# No stored program runs any code of these packages.
_WITHOUT_KERNELS = ("_cli", "_io", "_report")


def _source_digest() -> bytes:
    digest = hashlib.sha256(VERSION.encode())
    root = Path(__file__).parents[1]
    for path in sorted(root.rglob("*.py")):
        if path.relative_to(root).parts[0] not in _WITHOUT_KERNELS:
            digest.update(path.read_bytes())
    return digest.digest()


# It is read on import, because the files may be upgraded or edited while this process runs the old code.
_SOURCE_DIGEST = _source_digest()


class _KeyPickler(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        is_code = isinstance(value, type | types.FunctionType)
        if is_code and value.__module__.partition(".")[0] not in _PINNED_PACKAGES:
            raise pickle.PicklingError(f"{value} is not pinned by the key")
        if isinstance(value, Jaxpr):
            raise pickle.PicklingError("a traced function of the user's is not pinned by the key")
        return NotImplemented


class _ProgramPickler(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        """Equinox marks a module's structure with objects that it knows by identity. Those go by name."""
        home = type(value).__module__
        if isinstance(value, type) or not home.startswith("equinox"):
            return NotImplemented
        return next(
            (name for name, item in vars(import_module(home)).items() if item is value), NotImplemented
        )


def key_of(description: Any) -> str | None:
    """None if the description holds something that no key can pin, such as a user's function."""
    device = default_device()
    settings = [
        (name, repr(value))
        for name, value in sorted(jax.config.values.items())
        if name.startswith("jax_") and _NEUTRAL_WORDS.isdisjoint(name.split("_"))
    ]
    hardware = (device.client.platform_version, device.device_kind, device.id, os.environ.get("XLA_FLAGS"))
    text = io.BytesIO()
    pickler = _KeyPickler(text)
    # Without the memo, equal values give equal bytes whether or not they are one object.
    pickler.fast = True
    try:
        pickler.dump((_SOURCE_DIGEST, _versions(), hardware, settings, description))
    except (pickle.PicklingError, TypeError, AttributeError, ValueError, metadata.PackageNotFoundError):
        return None
    return hashlib.sha256(text.getvalue()).hexdigest()


@cache
def _versions() -> tuple[str, ...]:
    """A library that is not imported yet stays so, since that would take longer than loading a program."""
    found = (
        getattr(sys.modules.get(name), "__version__", None) or metadata.version(name) for name in _LIBRARIES
    )
    return sys.version, *found


def to_bytes(compiled: jax.stages.Compiled) -> bytes:
    from jax.experimental.serialize_executable import serialize

    code, _, out_tree = serialize(compiled)
    return pickled((code, out_tree))


def pickled(value: Any) -> bytes:
    text = io.BytesIO()
    _ProgramPickler(text).dump(value)
    return text.getvalue()


def from_bytes(body: bytes, in_tree: Any) -> jax.stages.Compiled:
    from jax.experimental.serialize_executable import deserialize_and_load

    if b"lapack_" in body:
        # JAX binds LAPACK while it lowers a call to it, and a program that finds it unbound crashes.
        jax.jit(jax.lax.linalg.cholesky).lower(jax.ShapeDtypeStruct((2, 2), float))
    code, out_tree = pickle.loads(body)
    device = default_device()
    return deserialize_and_load(code, in_tree, out_tree, backend=device.client, execution_devices=[device])
