"""Tools on UFL: algebra, calling the user's functions, and the patches that UFL needs."""
