"""Formulas and row filters: reading them, and computing their columns without running code."""
