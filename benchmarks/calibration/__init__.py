"""Random queues with known answers for each equation's solvers, which `calibrate.py` judges."""
