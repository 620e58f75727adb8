"""Each physical law once, as a pure function of arrays."""
