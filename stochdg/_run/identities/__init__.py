"""How stored runs, and ranks, tell whether they hold the same problem."""
