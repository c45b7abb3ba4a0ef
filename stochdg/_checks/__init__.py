"""What the theory says of a problem before it is run."""
