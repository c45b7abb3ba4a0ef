"""Solvers for one matrix and a block of right-hand sides, and Newton's method on top of them."""
