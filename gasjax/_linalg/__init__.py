"""Sparse linear algebra whose pattern is data, and the ways it is laid out for XLA. It knows no gas."""
