"""The derivatives of a function of named arrays, at any order, described without tracing anything.

A derivative is the function and a list of modes. Each mode adds linear operands to those that were there:

    tangent of g:  (operands of g, tangents of some of them)    ->  tangents of g's results
    adjoint of g:  (operands of g, cotangents of some results)  ->  cotangents of g's operands

The two are each other's transpose, and each can be differentiated again.
"""

from collections.abc import Callable, Collection, Mapping
from typing import Any, Literal, NamedTuple

import jax

Mode = Literal["tangent", "adjoint"]


class Port(NamedTuple):
    """The name of an operand or of a result."""

    kind: str
    key: str | int
    # Empty for the function's own arrays. The nth mode adds n to the names of its linear operands.
    orders: tuple[int, ...] = ()

    def linear(self, order: int) -> "Port":
        """The port of this array's tangent or cotangent."""
        return self._replace(orders=(*self.orders, order))

    def is_linear(self, order: int) -> bool:
        return self.orders[-1:] == (order,)

    @property
    def primal(self) -> "Port":
        """The inverse of `linear`."""
        return self._replace(orders=self.orders[:-1])


Arrays = dict[Port, Any]


def derivative(
    function: Callable[[Arrays], Arrays], modes: tuple[Mode, ...], operands: Arrays, wanted: Collection[Port]
) -> Arrays:
    """The results `wanted`. A linear operand that is missing counts as zero, and costs nothing."""
    if not modes:
        results = function(operands)
        return {port: results[port] for port in wanted}
    order = len(modes)
    linear = {port.primal: values for port, values in operands.items() if port.is_linear(order)}
    point = {port: values for port, values in operands.items() if not port.is_linear(order)}
    inputs, outputs = (linear, wanted) if modes[-1] == "tangent" else (wanted, linear)

    def inner(moving: Mapping[Port, Any]) -> Arrays:
        return derivative(function, modes[:-1], {**point, **moving}, outputs)

    moving = {port: point[port] for port in inputs}
    if modes[-1] == "tangent":
        return jax.jvp(inner, (moving,), (linear,))[1]
    _, pull_back = jax.vjp(inner, moving)
    return dict(pull_back(linear)[0])


def all_ports(
    modes: tuple[Mode, ...], operands: Collection[Port], results: Collection[Port]
) -> tuple[list[Port], list[Port]]:
    """The operands and results of the derivative in which all of a function's own arrays move."""
    inputs = list(operands)
    outputs = list(results)
    for order, mode in enumerate(modes, start=1):
        if mode == "tangent":
            inputs = inputs + [port.linear(order) for port in inputs]
        else:
            cotangents = [port.linear(order) for port in outputs]
            outputs = inputs
            inputs = inputs + cotangents
    return inputs, outputs
