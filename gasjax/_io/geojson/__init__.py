"""GeoJSON: a point for each node, and a line for each arc."""
