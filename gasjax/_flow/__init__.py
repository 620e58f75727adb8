"""Flows and pressures for given setpoints."""
