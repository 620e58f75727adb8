"""The searches on the host: over modes, for better plans, and for lower bounds."""
