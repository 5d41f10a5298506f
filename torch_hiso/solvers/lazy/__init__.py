"""`lazy_newton`: the solver, the agents' local start, and what the root decides."""
