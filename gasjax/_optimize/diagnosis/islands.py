"""Loads that no pressure can serve, because the links on the way are shut or point the wrong way."""

import numpy as np

from gasjax._linalg.forest import components
from gasjax._model.features import Feature
from gasjax._optimize.diagnosis.bottleneck import named, outages, reached
from gasjax._optimize.model import Model
from gasjax._physics.station import ACTIVE, BYPASS, REVERSE
from gasjax._physics.types import HostIndex, HostMask

# A load below this share of all loads is rounding.
_ROUNDING = 1e-6


def island(model: Model, held_modes: HostIndex | None) -> str:
    """A sentence, or "" if there is none. Without `held_modes`, a link may take any mode that it allows."""
    arcs, links, allowed = model.topology.arcs, model.topology.links, model.links.allowed
    if held_modes is not None:
        allowed = held_modes[:, None] == np.arange(allowed.shape[1])
    forward, backward = (allowed[:, BYPASS] | allowed[:, mode] for mode in (ACTIVE, REVERSE))
    inlet = np.concatenate([arcs.tail, arcs.head, links.tail[forward], links.head[backward]])
    outlet = np.concatenate([arcs.head, arcs.tail, links.head[forward], links.tail[backward]])
    least, most, count = model.injection_min, model.injection_max, len(model.injection)
    small = _ROUNDING * np.abs(model.injection).sum()

    def sentence(inside: HostMask, is_loaded: HostMask, fault: str) -> str:
        nodes = named("nodes", (model.topology.ids["nodes"][k] for k in np.flatnonzero(inside & is_loaded)))
        border = inside[links.tail] != inside[links.head]
        kinds = ("Shut", ~(forward | backward)), ("Pointing the wrong way", forward != backward)
        causes = [f"{word}: {_links(model, border & own)}." for word, own in kinds if (border & own).any()]
        return " ".join(filter(None, (f"An island: {fault.format(nodes)}.", *causes, outages(model))))

    is_unfed = ~reached(inlet, outlet, most > 0)
    if (is_unfed & (most < -small)).any():
        return sentence(is_unfed, most < 0, "no gas can reach {}")
    # With these, a part may take in more mass than its exits are known to take.
    if model.features & {Feature.LINE_FUEL, Feature.MIXING}:
        return ""
    is_trapped = ~reached(outlet, inlet, least < 0)
    if (is_trapped & (least > small)).any():
        return sentence(is_trapped, least > 0, "the gas of {} can reach no exit")
    part = components(count, inlet, outlet)
    is_off = (np.bincount(part, least) > small) | (np.bincount(part, most) < -small)
    if part.max() and is_off.any():
        smallest = min(np.flatnonzero(is_off), key=np.bincount(part).__getitem__)
        return sentence(
            part == smallest, model.injection != 0, "the loads of {} do not balance by themselves"
        )
    return ""


def _links(model: Model, which: HostMask) -> str:
    by_table: dict[str, list[str]] = {}
    for link in np.flatnonzero(which).tolist():
        table, row = model.topology.links.element(link)
        by_table.setdefault(table, []).append(model.topology.ids[table][row])
    return " and ".join(named(table, ids) for table, ids in by_table.items())
