"""Many scenarios: chunks, devices and processes."""
