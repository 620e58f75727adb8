"""The reduced least-fuel problem, its solvers and its bounds."""
