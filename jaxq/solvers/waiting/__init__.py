"""The waits of a queue's customers: their problems, solvers and routes."""
