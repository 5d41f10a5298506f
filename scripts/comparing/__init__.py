"""The tuned comparison of solvers, which compare.py runs."""
