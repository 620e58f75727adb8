"""A kernel as a function of named, padded arrays, which is the form that its derivatives are made from."""

from collections.abc import Collection
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from gasjax._launch.call import Kernel, Options
from gasjax._launch.implicit import ImplicitKernel
from gasjax._launch.padding import Inputs
from gasjax._programs.derived import Arrays, Mode, Port, derivative
from gasjax._programs.packing import Form, Packed
from gasjax._programs.primitive import STATE

# The kinds of ports, beside STATE. A number's key is an attribute or, once it is padded, a column. The other
# keys count the leaves of a pytree.
NUMBER = "number"
ARGUMENT = "argument"
RESULT = "result"

_NO_NUMBERS = Packed(np.zeros(0), Form(jax.tree.structure({}), ()))


class PortedKernel(NamedTuple):
    """With the shapes of the arrays, all that decides a program."""

    kernel: Kernel
    options: Options
    arguments: Any  # the structure of their pytree
    state: Any = None  # likewise; the kernel itself does not need it, but its derivatives do


def ports_of(kind: str, tree: Any) -> Arrays:
    return {Port(kind, index): leaf for index, leaf in enumerate(jax.tree.leaves(tree))}


def without_numbers(inputs: Inputs) -> Inputs:
    """The rest of a network, whose columns travel by their ports."""
    return replace(inputs, numbers=_NO_NUMBERS, own={})


def evaluate(
    ported: PortedKernel, modes: tuple[Mode, ...], wanted: Collection[Port], inputs: Inputs, operands: Arrays
) -> Arrays:
    """The kernel or one of its derivatives, for one scenario."""

    def solved(operands: Arrays) -> Arrays:
        result, state = solve(ported._replace(state=None), inputs, operands)
        return ports_of(RESULT, result) | ports_of(STATE, state)

    def replayed(operands: Arrays) -> Arrays:
        return ports_of(RESULT, _replay(ported, inputs, operands))

    is_replayed = bool(modes) and isinstance(ported.kernel, ImplicitKernel)
    return derivative(replayed if is_replayed else solved, modes, operands, wanted)


# Jitted so that each is traced once, for its shapes and for every program that it is a part of.
@partial(jax.jit, static_argnums=0)
def solve(ported: PortedKernel, inputs: Inputs, operands: Arrays) -> tuple[Any, Any]:
    """The result, and the state or None."""
    arguments = arguments_of(ported, inputs, operands)
    if isinstance(ported.kernel, ImplicitKernel):
        return ported.kernel.solve(*arguments, **dict(ported.options))
    return ported.kernel(*arguments, **dict(ported.options)), None


@partial(jax.jit, static_argnums=0)
def _replay(ported: PortedKernel, inputs: Inputs, operands: Arrays) -> Any:
    assert isinstance(ported.kernel, ImplicitKernel)
    state = _tree(STATE, ported.state, operands)
    return ported.kernel.replay(state, *arguments_of(ported, inputs, operands), **dict(ported.options))


def arguments_of(ported: PortedKernel, inputs: Inputs, operands: Arrays) -> tuple[Any, ...]:
    """What the kernel is called with: the network's data, and then its other arguments."""
    columns = {str(port.key): values for port, values in operands.items() if port.kind == NUMBER}
    return replace(inputs, own=columns).data(), *_tree(ARGUMENT, ported.arguments, operands)


def _tree(kind: str, structure: Any, operands: Arrays) -> Any:
    return structure.unflatten([operands[Port(kind, index)] for index in range(structure.num_leaves)])
