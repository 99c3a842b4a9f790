"""The renewal equation of the M/G/∞ busy period: its problem, its solvers and their routes."""
