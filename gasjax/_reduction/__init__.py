"""From a graph to index arrays, once for each topology."""
