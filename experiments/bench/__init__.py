"""gasjax beside its peers: `make bench`, or `python -m experiments.bench ROW...`."""
