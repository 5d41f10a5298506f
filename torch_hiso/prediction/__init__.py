"""Applying a stored model to new rows. Nothing here imports torch."""
