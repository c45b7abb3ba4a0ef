"""Wiener processes as the user states them, and the Brownian motions that drive them."""
