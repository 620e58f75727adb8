"""Steady-state gas transmission networks: flows, least-fuel plans and their exact derivatives."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING
from typing import Any as _Any

from gasjax import _moved
from gasjax._version import VERSION as _VERSION

if _TYPE_CHECKING:
    from gasjax._api.capacity import capacity as capacity
    from gasjax._api.optimize import optimize as optimize
    from gasjax._api.outages import outages as outages
    from gasjax._api.simulate import simulate as simulate
    from gasjax._errors import GasjaxError as GasjaxError
    from gasjax._errors import InputError as InputError
    from gasjax._errors import NoSolutionError as NoSolutionError
    from gasjax._errors import Notice as Notice
    from gasjax._io.examples import example as example
    from gasjax._io.graphs import from_networkx as from_networkx
    from gasjax._io.graphs import to_networkx as to_networkx
    from gasjax._io.loading import load as load
    from gasjax._io.saving import save as save
    from gasjax._io.scenarios import load_scenarios as load_scenarios
    from gasjax._network.gases import gas as gas
    from gasjax._network.network import Network as Network
    from gasjax._report.comparison import compare as compare
    from gasjax._report.plots import plot as plot
    from gasjax._report.reduction import Reduction as Reduction
    from gasjax._report.reduction import reduce as reduce
    from gasjax._report.results import Plan as Plan
    from gasjax._report.results import State as State
    from gasjax._report.sensitivity import sensitivities as sensitivities
    from gasjax._report.web.explorer import explore as explore

__version__ = _VERSION
_moved.install()

# Each name is imported on first use, so that a short command does not wait for pandas or matplotlib.
_HOMES = {
    "GasjaxError": "_errors",
    "InputError": "_errors",
    "Network": "_network.network",
    "NoSolutionError": "_errors",
    "Notice": "_errors",
    "Plan": "_report.results",
    "Reduction": "_report.reduction",
    "State": "_report.results",
    "capacity": "_api.capacity",
    "compare": "_report.comparison",
    "example": "_io.examples",
    "explore": "_report.web.explorer",
    "from_networkx": "_io.graphs",
    "gas": "_network.gases",
    "load": "_io.loading",
    "load_scenarios": "_io.scenarios",
    "optimize": "_api.optimize",
    "outages": "_api.outages",
    "plot": "_report.plots",
    "reduce": "_report.reduction",
    "save": "_io.saving",
    "sensitivities": "_report.sensitivity",
    "simulate": "_api.simulate",
    "to_networkx": "_io.graphs",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> _Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'gasjax' has no attribute {name!r}")
    found = getattr(_import_module(f"gasjax.{_HOMES[name]}"), name)
    if not isinstance(found, type):
        if _HOMES[name].startswith("_api."):
            found = _import_module("gasjax._programs.hazards").guarded(found)
        found = _import_module("gasjax._programs").in_float64(found)
        found.__module__ = __name__  # Pickle finds a function by its module and name.
    globals()[name] = found
    return found


def __dir__() -> list[str]:
    return sorted({*globals(), *_HOMES})
