"""A network as the kernels see it: its numbers, limits, stations and gases, and the check of a state."""
