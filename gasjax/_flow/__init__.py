"""The simulator: flows and pressures for given setpoints."""
