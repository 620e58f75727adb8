"""The command's cache of compiled programs, in the user's own cache folder."""

import contextlib
import hashlib
import os
import platform
import stat
import warnings
from pathlib import Path

import jax
from platformdirs import user_cache_path

from gasjax._programs import keep_programs_in

_LARGEST_BYTES = 2**29


def enable() -> None:
    """Use the folder in GASJAX_CACHE_DIR, or none if that is "off". A cache that fails only costs time."""
    folder = _private_folder()
    keep_programs_in(folder)
    if folder is None:
        return
    with contextlib.suppress(OSError):
        _prune(folder)
    # The many small programs, in a folder of JAX's own if the user has given it one.
    if jax.config.values["jax_compilation_cache_dir"] is None:
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")


def _private_folder() -> Path | None:
    chosen = os.environ.get("GASJAX_CACHE_DIR")
    if chosen == "off":
        return None
    try:
        root = Path(chosen).expanduser() if chosen else user_cache_path("gasjax")
        root.mkdir(mode=0o700, parents=True, exist_ok=True)
        folder = root / f"programs-{_processor()}"
        folder.mkdir(mode=0o700, exist_ok=True)
        return folder if _is_private(root) and _is_private(folder) else None
    except (OSError, RuntimeError):
        return None


def _is_private(folder: Path) -> bool:
    """Whoever can write there could make the command run their code."""
    if not hasattr(os, "getuid"):
        return True
    status = folder.stat()
    return status.st_uid == os.getuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _processor() -> str:
    """Machines that share a home folder may differ in their instruction sets."""
    features = platform.node()
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        features = next((line for line in lines if line.startswith(("flags", "Features"))), features)
    return hashlib.sha256((platform.machine() + features).encode()).hexdigest()[:12]


def _prune(folder: Path) -> None:
    """Keep the newest files that fit."""
    files = [(entry.stat(), entry.path) for entry in os.scandir(folder)]
    total = 0
    for status, path in sorted(files, key=lambda file: -file[0].st_mtime):
        total += status.st_size
        if total > _LARGEST_BYTES:
            os.unlink(path)
