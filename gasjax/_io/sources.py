"""Files on disk and inside zips, and their text in whatever encoding it was saved."""

import codecs
import io
import os
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path, PurePosixPath
from typing import IO

from gasjax._errors import InputError, notify
from gasjax._io import limits

PathLike = str | os.PathLike[str]

_HEAD_BYTES = 2**15
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WINDOWS_1252 = {
    0xDC00 + byte: letter for byte in range(128, 256) if (letter := bytes([byte]).decode("cp1252", "ignore"))
}
# zipfile reports a password as RuntimeError, and an unknown method as NotImplementedError.
_READ_FAULTS = (OSError, EOFError, zipfile.BadZipFile, zlib.error, RuntimeError, UnicodeError)


@dataclass(frozen=True)
class Source:
    """One file, opened only when it is needed."""

    name: str
    size: int
    opener: Callable[[], IO[bytes]]
    depth: int = 0  # 0 if the user named it, otherwise how deep it lies in a folder or zip

    @property
    def base_name(self) -> str:
        return PurePosixPath(self.name.replace("\\", "/")).name

    @property
    def stem(self) -> str:
        return PurePosixPath(self.base_name.removesuffix(".xml")).stem

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        with reading(self.name), self.opener() as stream:
            yield stream

    def head(self) -> bytes:
        with self.open() as stream:
            return stream.read(_HEAD_BYTES)

    def read(self) -> bytes:
        limits.require_within(self.size, limits.FILE_BYTES, "bytes in one file", self.name)
        with self.open() as stream:
            return stream.read(self.size)

    def text(self) -> str:
        return decode(self.read(), self.name)


@contextmanager
def reading(name: str) -> Iterator[None]:
    try:
        yield
    except _READ_FAULTS as error:
        raise InputError(f"cannot read it: {getattr(error, 'strerror', None) or error}", name) from error


def marked_encoding(head: bytes) -> str | None:
    """The encoding that a byte-order mark states, or that the zero bytes of UTF-16 give away."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    sample = head[:400]
    for encoding, high_bytes in (("utf-16-le", sample[1::2]), ("utf-16-be", sample[::2])):
        if 2 * high_bytes.count(0) > len(high_bytes) and sample.count(0) < 0.6 * len(sample):
            return encoding
    return None


def decode(data: bytes, name: str, first_line: int = 1) -> str:
    marked = marked_encoding(data)
    try:
        return data.decode(marked or "utf-8")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + first_line
    # Byte by byte, because a UTF-8 file that was edited on Windows can hold both.
    text = data.decode("utf-8", "surrogateescape").translate(_WINDOWS_1252)
    if marked not in (None, "utf-8-sig") or re.search("[\udc80-\udcff]", text):
        expected = marked or "UTF-8, UTF-16 or Windows-1252"
        raise InputError(f"line {line}: the text is not {expected}; save the file as UTF-8", name)
    notify(f"{name}: the text is not UTF-8; reading it as Windows-1252")
    return text.removeprefix("\ufeff")


def preview(head: bytes) -> str:
    """The start of a file as text, good enough to tell its format."""
    return head.decode(marked_encoding(head) or "utf-8", errors="replace")


def file_source(path: PathLike, depth: int = 0) -> Source:
    name = os.fspath(path)
    if "\0" in name or not os.path.exists(name):
        raise InputError("there is no such file or folder", name)
    if not os.path.isfile(name):
        raise InputError("it is not an ordinary file", name)
    return Source(name, os.path.getsize(name), lambda: Path(name).open("rb"), depth)


def open_zip(source: Source, unpacked_limit: int) -> zipfile.ZipFile:
    """zipfile never yields more than a member's stated size, so checking those sizes is enough."""
    with reading(source.name):
        try:
            archive = zipfile.ZipFile(io.BytesIO(source.read()))
        except (ValueError, OverflowError) as error:
            if isinstance(error, InputError):
                raise
            raise zipfile.BadZipFile(error) from error
    members = archive.infolist()
    limits.require_within(len(members), limits.FILES, "files", source.name)
    unpacked = sum(member.file_size for member in members)
    limits.require_within(unpacked, unpacked_limit, "bytes when unpacked", source.name)
    return archive


def expand(path: PathLike) -> list[Source]:
    """The file at a path, or the files of a folder or zip in the order of their names."""
    name = os.fspath(path) if os.path.exists(path) else os.path.expanduser(path)
    found = _folder(name) if os.path.isdir(name) else _unzipped(file_source(name))
    # GasLib's nominations come as a zip of their own. Where some lie unpacked, it would repeat them.
    if any(source.name.lower().endswith(".scn") for source in found):
        return found
    inner = [source for source in found if source.depth and source.name.lower().endswith(".zip")]
    limits.require_within(
        sum(source.size for source in inner), limits.FILE_BYTES, "bytes of zips in it", name
    )
    found = [source for source in found if not (source.depth and source.name.lower().endswith(".zip"))]
    for source in inner:
        found += _unzipped(source)
        limits.require_within(len(found), limits.FILES, "files", name)
        limits.require_within(
            sum(item.size for item in found), limits.UNPACKED_BYTES, "bytes when unpacked", name
        )
    return found


def _unzipped(source: Source) -> list[Source]:
    if not source.head().startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return [source]
    archive = open_zip(source, limits.UNPACKED_BYTES)
    if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
        return [source]
    members = sorted(archive.infolist(), key=lambda member: member.filename)
    return [
        Source(
            f"{source.name}/{item.filename}",
            item.file_size,
            partial(_member, archive, item),
            source.depth + len(parts),
        )
        for item in members
        if (parts := item.filename.split("/"))[-1] and not any(map(_is_hidden, parts))
    ]


def _member(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> IO[bytes]:
    # Of the methods that zipfile knows, only these two are unpacked in pieces of bounded size.
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) or member.header_offset < 0:
        raise zipfile.BadZipFile("it is damaged or packed by an unusual method; unpack the zip first")
    return archive.open(member)


def _is_hidden(name: str) -> bool:
    """What file managers and office programs leave beside the user's files."""
    return name.startswith((".", "~$", "__MACOSX")) and name != "."


def _folder(root: str) -> list[Source]:
    found: list[Source] = []
    for folder, folders, names in os.walk(root):
        folders[:] = [name for name in folders if not _is_hidden(name)]
        depth = len(Path(folder).relative_to(root).parts) + 1
        paths = [os.path.join(folder, name) for name in names if not _is_hidden(name)]
        found += [file_source(path, depth) for path in paths if os.path.isfile(path)]
        limits.require_within(len(found), limits.FILES, "files", root)
    return sorted(found, key=lambda source: source.name)
