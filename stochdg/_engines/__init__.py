"""Two ways to evaluate forms and solve implicit systems for a block of paths. Neither knows any physics."""
