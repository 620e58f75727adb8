"""`save`: a network or a result, in the format that the path's ending names."""

from gasjax._errors import InputError
from gasjax._io import atomic, native
from gasjax._io.draft import Row
from gasjax._io.sources import PathLike
from gasjax._network.network import Network


def document_of(net: Network) -> Row:
    if net._topology.pipe_law is not None:
        raise InputError("a file cannot hold a pipe_law; save net.replace(pipe_law=None) and set it again")
    return net.to_tables()


def save(subject: Network, path: PathLike) -> None:
    atomic.write_text(path, native.to_text(document_of(subject)))
