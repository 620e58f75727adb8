"""From a network to a running program: padding, single calls, and batches over cores and devices."""
