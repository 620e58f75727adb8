"""The folder in which an unfinished batch keeps its results, one file for each part of the scenarios."""

import errno
import json
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import pyarrow as pa

from gasjax._errors import InputError, notify
from gasjax._io.atomic import replacing, write_text

_MANIFEST, _LOCK = "run.json", "lock"
# A part is named by its number and the digest of its scenarios.
_PART = re.compile(r"(\d+)-([0-9a-f]+)\.arrow")
_LEFTOVER = re.compile(r"\..*\.part|whole")


class Parts:
    """A part is either there and whole or not there, so a run can be killed at any moment."""

    def __init__(self, target: Path) -> None:
        self.target = Path(os.path.realpath(target))
        self.folder = self.target.with_name(self.target.name + ".unfinished")
        if not self.target.parent.is_dir():
            raise InputError("the folder to write into does not exist", str(target))
        if self.target.exists() and not self.target.is_file():
            raise InputError("it exists and is not an ordinary file", str(target))

    @contextmanager
    def owned(self, identity: dict[str, str], resume: bool) -> Iterator[None]:
        """Hold the folder for one run. `identity` has a digest of each thing that all parts depend on."""
        self.folder.mkdir(exist_ok=True)
        with open(self.folder / _LOCK, "a") as lock:
            self._lock(lock.fileno())
            if resume and self.found():
                self._require_same(identity)
            elif resume:
                notify(f"there is no unfinished run of {self.target.name}, so this one starts at the top")
            elif self.found():
                notify(f"without --resume, the unfinished run of {self.target.name} is dropped")
            self._remove(_LEFTOVER, *(() if resume else (_PART,)))
            write_text(self.folder / _MANIFEST, json.dumps(identity))
            try:
                yield
            finally:
                if not self.found():
                    self._remove_folder()

    def found(self) -> dict[int, str]:
        """The digest of each finished part, by its number."""
        matches = map(_PART.fullmatch, os.listdir(self.folder))
        return {int(match[1]): match[2] for match in matches if match}

    def write(self, number: int, digest: str, table: pa.Table) -> None:
        with replacing(self._path(number, digest)) as path, pa.ipc.new_file(str(path), table.schema) as file:
            file.write_table(table)

    def read(self, count: int) -> Iterator[pa.Table]:
        """The first `count` parts, in order."""
        digests = self.found()
        for number in range(count):
            if number not in digests:
                raise InputError(
                    f"part {number} is missing; do all processes see this folder?", str(self.folder)
                )
            path = self._path(number, digests[number])
            try:
                with pa.OSFile(str(path)) as file:
                    table = pa.ipc.open_file(file).read_all()
            except (pa.ArrowException, OSError):
                path.unlink()
                raise InputError(
                    "it was damaged and is now removed; go on with --resume", str(path)
                ) from None
            yield table

    @contextmanager
    def finishing(self) -> Iterator[Path]:
        """A path for the whole result. It takes the final name, and only then do the parts go."""
        whole = self.folder / "whole"
        with replacing(whole) as path:
            yield path
        with suppress(FileNotFoundError):
            whole.chmod(self.target.stat().st_mode)
        os.replace(whole, self.target)
        self._remove(_PART)

    def refusal(self, what: str) -> InputError:
        return InputError(
            f"cannot resume, because {what} changed since the unfinished run; "
            "undo the change, or leave out --resume to start again",
            str(self.target),
        )

    def _path(self, number: int, digest: str) -> Path:
        return self.folder / f"{number:08d}-{digest}.arrow"

    def _lock(self, descriptor: int) -> None:
        try:
            import fcntl

            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except (ImportError, OSError) as error:
            # Some systems and network folders have no locks.
            if getattr(error, "errno", None) == errno.EWOULDBLOCK:
                raise InputError("another run is writing it", str(self.target)) from None

    def _require_same(self, identity: dict[str, str]) -> None:
        try:
            before = dict(json.loads((self.folder / _MANIFEST).read_bytes()))
        except (OSError, ValueError, TypeError):
            raise self.refusal(f"{self.folder.name}/{_MANIFEST}") from None
        if changed := [name for name, digest in identity.items() if before.get(name) != digest]:
            raise self.refusal(" and ".join(changed))

    def _remove(self, *patterns: re.Pattern[str]) -> None:
        """Whatever else a user keeps in the folder stays."""
        for name in os.listdir(self.folder):
            if any(pattern.fullmatch(name) for pattern in patterns):
                (self.folder / name).unlink(missing_ok=True)

    def _remove_folder(self) -> None:
        with suppress(OSError):
            (self.folder / _MANIFEST).unlink()
            (self.folder / _LOCK).unlink()
            self.folder.rmdir()
