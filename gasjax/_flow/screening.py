"""Check the numbers that reach a network without `replace`, as they do through `jax.tree.map`."""

from collections.abc import Container

import numpy as np

from gasjax._errors import InputError
from gasjax._network.network import Network
from gasjax._network.schema import BY_NAME
from gasjax._network.topology import Topology, once_per_topology
from gasjax._network.validation import range_problems, rule_problems
from gasjax._physics.types import Values


@once_per_topology
def _last_valid(_: Topology) -> list[dict[str, Values]]:
    return [{}]


def is_screened(net: Network) -> bool:
    """Whether these very numbers are the last that passed, so that none is traced or has a scenario axis."""
    (valid,), numbers = _last_valid(net._topology), net._numbers
    return len(valid) == len(numbers) and all([valid[name] is numbers[name] for name in valid])  # noqa: C419


def screen(net: Network, left_to_solver: Container[str]) -> None:
    """Raise if a number is invalid. Arrays that passed last time are not looked at again."""
    topology, memory = net._topology, _last_valid(net._topology)
    known = {name: values for name, values in net._numbers.items() if name not in left_to_solver}
    new = [name for name, values in known.items() if memory[0].get(name) is not values]
    with np.errstate(invalid="ignore"):
        found = [
            text for name in new for text in range_problems(BY_NAME[name], topology, np.asarray(known[name]))
        ]
    # No rule ties an injection to another number. Where another is left to the solver, so are the rules.
    knows_all = net._numbers.keys() <= {*known, "injection_kg_s"}
    if knows_all and set(new) - {"injection_kg_s"}:
        found += rule_problems(topology, {name: np.asarray(values) for name, values in known.items()})
    if found:
        raise InputError(found)
    if knows_all:
        # A NumPy array may be written to later.
        memory[0] = {name: values for name, values in known.items() if not isinstance(values, np.ndarray)}
