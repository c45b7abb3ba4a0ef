"""A Model as a function that JAX, PyTorch or firedrake.adjoint can differentiate."""
