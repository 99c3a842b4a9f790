"""The Volterra equation of the Mt/G/∞ busy period: its problem, solvers and routes."""
