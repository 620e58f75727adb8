"""GasLib: .net, .scn, .cs and .cdf files."""
