"""The networks that ship with the package. All are invented."""

import json
from importlib.resources import files

from gasjax._errors import InputError
from gasjax._network.network import Network
from gasjax._network.values import shown, suggestion

EXAMPLES = ("figure-1", "tree", "ring", "regional", "market")


def example(name: str) -> Network:
    """A network that needs compression, with setpoints that keep it within its limits.

    - "figure-1": the ten nodes and three stations of the paper's Figure 1.
    - "tree": a branching line whose reduced graph is a tree.
    - "ring": its reduced graph has two cycles.
    - "regional": about 100 nodes, with real gas, heights, machine maps and a choice of modes.
    - "market": the ring with three priced supplies, a customer who bids, and stations that buy their power.
    """
    if name not in EXAMPLES:
        known = ", ".join(EXAMPLES)
        raise InputError(f"there is no example {shown(name)}, only {known}{suggestion(name, EXAMPLES)}")
    document = json.loads((files("gasjax._io") / "example_networks" / f"{name}.json").read_bytes())
    del document["format"], document["version"]
    return Network.from_tables(**document)
