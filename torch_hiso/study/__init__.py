"""One site's part in a study: its policy, its masks and its links."""
