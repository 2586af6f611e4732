"""The bounds on welfare / optimum, the solver that tightens one of them, and their check."""
