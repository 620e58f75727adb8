"""Tables in CSV files and workbooks: one reader for networks and scenarios, and the writers."""
