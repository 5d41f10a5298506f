"""From bytes to cells, for every format that we read. Nothing here imports torch."""
