"""Costs to minimise: linear models of each family, and the user's own."""
