"""A computation on a block of paths as a value: variables, ops, and the passes over them."""
