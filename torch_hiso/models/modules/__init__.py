"""Any PyTorch module as a cost to minimise."""
