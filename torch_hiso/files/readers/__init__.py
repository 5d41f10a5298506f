"""One reader for each format, from a file's bytes to its cells as they are written."""
