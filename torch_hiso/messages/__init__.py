"""All that may leave a site, and the two calls that send it. Nothing here imports torch."""
