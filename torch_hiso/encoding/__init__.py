"""From the sites' files to features and outcomes, on which all sites agree."""
