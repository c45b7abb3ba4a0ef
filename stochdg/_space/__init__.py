"""The discretisation in space: meshes, the LDG forms in UFL, and projections."""
