"""The toolkit behind every lower bound: a statement of the problem, and linear relaxations of it."""
