"""The tangent and the adjoint of a program, and the way from the inputs to the data that it reads."""
