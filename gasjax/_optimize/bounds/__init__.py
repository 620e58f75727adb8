"""Global search and true lower bounds, on the host."""

from gasjax._optimize.bounds.effort import propose_for_tree, tighten

__all__ = ["propose_for_tree", "tighten"]
