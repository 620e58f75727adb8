"""The folder of compiled programs: the user's own, private, and bounded in size."""

import contextlib
import hashlib
import os
import platform
import stat
import tempfile
from functools import cache
from pathlib import Path

from platformdirs import user_cache_path

_LARGEST_BYTES = 2**29
_DIGEST_BYTES = 32


@cache
def location() -> Path | None:
    """The folder, made on first use under GASJAX_CACHE_DIR. None if that is "off", or not private."""
    chosen = os.environ.get("GASJAX_CACHE_DIR")
    if chosen == "off":
        return None
    try:
        root = Path(chosen).expanduser().absolute() if chosen else user_cache_path("gasjax")
        root.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not _is_private(root):
            return None
        folder = root / f"programs-{_processor()}"
        folder.mkdir(mode=0o700, exist_ok=True)
        return folder if _is_private(folder) else None
    except (OSError, RuntimeError):
        return None


def read(key: str) -> bytes:
    """Raises unless the entry is whole and was written under this key."""
    path = _path(key)
    content = path.read_bytes()
    digest, body = content[:_DIGEST_BYTES], content[_DIGEST_BYTES:]
    if _digest(key, body) != digest:
        raise ValueError(f"{path} is damaged")
    with contextlib.suppress(OSError):
        path.touch()  # The entries that were used longest ago go first when the folder is full.
    return body


def write(key: str, body: bytes) -> None:
    """Other processes see the whole entry or none."""
    path = _path(key)
    handle, temporary = tempfile.mkstemp(dir=path.parent)
    try:
        with os.fdopen(handle, "wb") as file:
            file.write(_digest(key, body) + body)
        os.replace(temporary, path)
    except OSError:
        os.unlink(temporary)
        raise
    prune(path.parent)


def prune(folder: Path) -> None:
    """Keep the newest files that fit. Another process may be removing some at the same time."""
    files = []
    for entry in os.scandir(folder):
        with contextlib.suppress(OSError):
            files.append((entry.stat(), entry.path))
    total = 0
    for status, path in sorted(files, key=lambda file: -file[0].st_mtime):
        total += status.st_size
        if total > _LARGEST_BYTES:
            with contextlib.suppress(OSError):
                os.unlink(path)


def _path(key: str) -> Path:
    # In a long-lived process the folder may have been deleted since, or even been made again by another user.
    location.cache_clear()
    if (folder := location()) is None:
        raise FileNotFoundError("there is no private folder for programs")
    return folder / key


def _digest(key: str, body: bytes) -> bytes:
    return hashlib.sha256(key.encode() + body).digest()


def _is_private(folder: Path) -> bool:
    """The folder holds machine code, so whoever can write there could run their code as this user."""
    if not hasattr(os, "getuid"):
        return True
    status = folder.stat()
    return status.st_uid == os.getuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


@cache
def _processor() -> str:
    """Machines that share a home folder may differ in their instruction sets."""
    features = platform.node()
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        features = next((line for line in lines if line.startswith(("flags", "Features"))), features)
    return hashlib.sha256((platform.machine() + features).encode()).hexdigest()[:12]
