"""The numerical methods that turn what a queue knows into the values of a distribution.

Each equation has a folder with its problem, its solvers and their routes: `renewal/`, `sums/`,
`volterra/` and `waiting/`. `inversion/` holds the ways to invert a Laplace transform, which they
share. At the top are the interface (`solver.py`, `problem.py`, `routes.py`), the choice among
routes (`auto.py`), and the tables and searches that serve every equation.
"""
