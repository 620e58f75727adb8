"""One local solve with the discrete choices held: its start, the interior point, and its derivative."""
