"""One run from its settings to its files, and applying a stored model."""
