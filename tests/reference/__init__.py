"""Judges of the solver that share no code with it. They read and write plain documents."""
