"""From cells to features and labels, under a known encoding. Nothing here imports torch."""
