"""Users' settings, checked once where they enter. Nothing here imports torch."""
