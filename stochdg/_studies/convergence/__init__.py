"""`convergence`: errors and their rates."""
