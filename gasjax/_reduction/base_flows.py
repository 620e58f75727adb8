"""The flows that the loads fix. The pipe law gives a network without stations exactly one set of them."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp

from gasjax._flow.equations import passive_equations
from gasjax._flow.newton import as_root, find_state
from gasjax._model.data import Data, arc_law, arcs_in_service
from gasjax._model.solution import ByEdge, ByNode, Cause
from gasjax._physics.types import Codes, Mask, Scalar, Values


class BaseState(NamedTuple):
    """With every link open. It is final for flows that cannot move, and for offsets in a supernode."""

    flow: ByEdge
    potential: ByNode
    cause: Codes


def passive_state(
    data: Data, joins: Mask, is_root: Mask, injection: Values, typical: Scalar, known: BaseState | None = None
) -> BaseState:
    """The flows through the arcs and the links in `joins`, which do not resist. Roots are at `typical`.

    With `known`, an earlier result, it takes no steps but gains the derivatives.
    """
    graph, none, law = data.structure.graph, jnp.zeros(0, dtype=int), arc_law(data)
    resistless = jax.tree.map(
        lambda values: jnp.concatenate([values, jnp.zeros(len(joins), values.dtype)]), law
    )
    if law.efficiency is not None:
        resistless = replace(resistless, efficiency=jnp.concatenate([law.efficiency, jnp.ones(len(joins))]))
    in_service = jnp.concatenate([arcs_in_service(data), joins])
    equations = passive_equations(resistless, in_service, injection, is_root, typical, data.structure.is_node)
    if known is None:
        end = find_state(graph, equations, none, jnp.array(Cause.NONE))
        return BaseState(end.flow, end.potential, end.cause)
    return BaseState(*as_root(graph, equations, none, known[:2]), known.cause)
