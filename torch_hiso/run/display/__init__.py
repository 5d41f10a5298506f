"""What a run shows: the terminal, TensorBoard and the report."""
