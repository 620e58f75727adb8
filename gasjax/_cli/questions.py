"""The questions that `gasjax warm` asks, so that their programs are there when a user asks them."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import gasjax
from gasjax._flow.known import history_of
from gasjax._network.network import Network

_SEARCH_S = 1


def _simulation(net: Network) -> None:
    gasjax.simulate(net, throw=False).to_dict()


def _plan(net: Network) -> None:
    plan = gasjax.optimize(net, throw=False, time_limit_s=_SEARCH_S)
    if plan.ok:
        gasjax.simulate(plan.network, throw=False).to_dict()
        gasjax.sensitivities(plan)


def _switching(net: Network) -> None:
    history_of(net._topology).needs_switching = True
    gasjax.simulate(net, throw=False)


def _slopes(net: Network) -> None:
    gasjax.sensitivities(gasjax.simulate(net))


def _batch(net: Network) -> None:
    states = gasjax.simulate(net, injection_kg_s=np.tile(net.injection_kg_s, (2, 1)))
    _ = states.within_limits


def _batch_as_planned(net: Network) -> None:
    """A plan's network has every setpoint, and its batches take a program without the defaults."""
    _batch(gasjax.optimize(net, effort="local").network)


def _outages(net: Network) -> None:
    gasjax.outages(net)


def _market(net: Network) -> None:
    priced = net.replace(price_per_kg=1.0 * (np.asarray(net.injection_kg_s) > 0))
    gasjax.sensitivities(gasjax.optimize(priced, objective="cost", time_limit_s=_SEARCH_S))


def _capacity(net: Network) -> None:
    largest_exit = net.node_ids[np.argmin(net.injection_kg_s)]
    gasjax.capacity(net, largest_exit, throw=False, time_limit_s=_SEARCH_S)


def _simulation_derivatives(net: Network) -> None:
    def pressure(temperature: Any) -> Any:
        return gasjax.simulate(net, temperature_k=temperature).pressure_bar[0]

    def excess(temperature: Any) -> Any:
        return gasjax.simulate(net, temperature_k=temperature).limit_excess

    # A Hessian takes the programs of the forward and the reverse mode too.
    _differentiate(jax.hessian(pressure), net)
    _differentiate(jax.grad(excess), net)


def _plan_derivatives(net: Network) -> None:
    def fuel(temperature: Any) -> Any:
        return gasjax.optimize(net, temperature_k=temperature, effort="local", throw=False).fuel_kw

    _differentiate(jax.grad(fuel), net)
    _differentiate(jax.jacfwd(fuel), net)


def _differentiate(derivative: Callable[[float], Any], net: Network) -> None:
    """The programs are the same whichever numbers vary, so one number stands for all."""
    with jax.enable_x64(True):
        derivative(float(net.temperature_k))


SINGLE_RUNS = (_simulation, _plan, _switching)
ALL = (
    _simulation,
    _plan,
    _slopes,
    _batch,
    _batch_as_planned,
    _outages,
    _switching,
    _batch,  # From here on the network is known to switch, and its batches take another program.
    _market,
    _capacity,
    _simulation_derivatives,
    _plan_derivatives,
)
