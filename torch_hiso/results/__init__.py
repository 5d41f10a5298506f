"""What a finished run has found."""
