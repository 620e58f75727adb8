"""The search over the states of valves, control valves and stations, for networks with too many to try."""

from gasjax._optimize.switching.loop import search

__all__ = ["search"]
