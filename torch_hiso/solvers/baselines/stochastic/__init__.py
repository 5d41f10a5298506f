"""The rivals that descend along gradients of mini-batches."""
