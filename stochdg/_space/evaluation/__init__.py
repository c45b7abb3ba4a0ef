"""UFL as graphs of scalar operations at quadrature points, and their evaluation with NumPy."""
