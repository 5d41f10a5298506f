"""What several of the baselines share."""
