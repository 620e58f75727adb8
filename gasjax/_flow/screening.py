"""Check the numbers that reach a network without `replace`, as they do through `jax.tree.map`."""

import jax
import numpy as np

from gasjax._errors import InputError
from gasjax._network.changes import batched_names
from gasjax._network.network import Network
from gasjax._network.schema import BY_NAME
from gasjax._network.topology import Topology, once_per_topology
from gasjax._network.validation import range_problems, rule_problems
from gasjax._network.values import is_changeable
from gasjax._physics.types import Values


@once_per_topology
def _last_valid(_: Topology) -> list[dict[str, Values]]:
    return [{}]


def screen(net: Network) -> tuple[str, ...]:
    """Raise if a number is invalid. Those that are traced or batched are left to the solver, and returned.

    Arrays that passed last time are not looked at again.
    """
    topology, numbers, memory = net._topology, net._numbers, _last_valid(net._topology)
    valid = memory[0]
    new = {name: values for name, values in numbers.items() if valid.get(name) is not values}
    if not new:
        return ()
    left = {name for name, values in new.items() if isinstance(values, jax.core.Tracer)}
    left.update(batched_names(topology, new))
    known = {name: np.asarray(values) for name, values in new.items() if name not in left}
    with np.errstate(invalid="ignore"):
        found = [text for name in known for text in range_problems(BY_NAME[name], topology, known[name])]
    # No rule ties an injection to another number. Where another is left to the solver, so are the rules.
    knows_rules = left <= {"injection_kg_s"}
    if knows_rules and known.keys() - {"injection_kg_s"}:
        found += rule_problems(topology, {name: np.asarray(numbers[name]) for name in numbers.keys() - left})
    if found:
        raise InputError(found)
    if knows_rules:
        changeable = left | {name for name in known if is_changeable(numbers[name])}
        memory[0] = {name: values for name, values in numbers.items() if name not in changeable}
    return tuple(sorted(left))
