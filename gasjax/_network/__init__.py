"""The immutable description of a network, and its validation."""
