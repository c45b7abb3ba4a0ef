"""`solve` and `ensemble`: what is recorded of each path."""
