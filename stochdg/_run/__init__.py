"""A problem on a mesh, and blocks of its paths moving through time."""
