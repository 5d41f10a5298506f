"""What differs between kinds of outcome. Only the losses load PyTorch."""
