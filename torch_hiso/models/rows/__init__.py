"""The agents' rows as batched matrices, dense or sparse."""
