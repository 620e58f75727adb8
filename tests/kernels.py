"""What the kernels make of a network, without the padding."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from gasjax._launch.call import call, screen
from gasjax._launch.padding import padding_of
from gasjax._model import data
from gasjax._reduction.base_flows import passive_state


def data_of(net):
    """With the numbers that are traced, too."""
    padding = padding_of(net._topology, is_exact=True)
    screened = screen(net, padding)
    traced = {name: net._numbers[name] for name in screened.left}
    return replace(screened.inputs, own=padding.columns(screened.host.unpack(), traced)).data()


def arc_law(net):
    return data.arc_law(data_of(net))


def node_scale(net):
    return data.node_scale(data_of(net))


def machines_of(net):
    rows = padding_of(net._topology, is_exact=True).positions["machines"]
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[rows], data.machines_of(data_of(net)))


def pipe_state(scenario):
    """The optimiser's base state of a connected network of pipes, with its derivatives."""
    is_node, no_links = scenario.structure.is_node, jnp.zeros_like(scenario.structure.regulates)
    arguments = no_links, ~is_node | (np.arange(len(is_node)) == 0), scenario["nodes.injection_kg_s"], 2500.0
    known = passive_state(*jax.lax.stop_gradient((scenario, *arguments)))
    return passive_state(scenario, *arguments, known)


def passive(net):
    """Each pipe's flow, each node's potential less the first one's, and whether Newton converged."""
    flow, potential, cause = call(pipe_state, net)
    return flow[: len(net.pipe_ids)], potential - potential[0], cause == 0
