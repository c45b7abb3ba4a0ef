"""Mesh files: a reader for each format, and what is done with the contents of any."""
