"""The marks of a mesh and of Functions on it are those of the whole mesh."""

import firedrake as fd
from mpi4py import MPI
from support import mesh_file
from ufl import as_vector, pi, sin

import stochdg as sd
from stochdg._mesh.grid import grid_of
from stochdg._run.identities.marks import agree
from stochdg._run.identities.statement import _data_mark, mesh_mark


def marks(domain, comm):
    grid = grid_of(mesh := domain.mesh(comm))
    x = fd.SpatialCoordinate(mesh)
    wave = sin(2 * pi * sum(x))
    functions = [fd.Function(fd.FunctionSpace(mesh, "DG", degree)).interpolate(wave) for degree in (0, 2)]
    if not grid.may_be_periodic:
        functions.append(fd.Function(fd.VectorFunctionSpace(mesh, "CG", 3)).interpolate(wave * x))
    if grid.cell.name == "triangle" and not grid.may_be_periodic:
        functions.append(fd.Function(fd.FunctionSpace(mesh, "RT", 1)).interpolate(as_vector([x[0] + 1, x[1]])))
    return [mesh_mark(grid), *(_data_mark(grid, function) for function in functions)]


files = [mesh_file(name) for name in ("square_groups", "square_quad", "torus_tri", "cube_tet")]
for domain in [*files, sd.Box((5, 4), bounds=(0, 1), periodic="x"), sd.Box(6, 2, (0, 1), simplex=True), sd.Box(9)]:
    for place, pair in enumerate(zip(marks(domain, MPI.COMM_WORLD), marks(domain, MPI.COMM_SELF), strict=True)):
        assert agree(*pair), (domain, place, pair)
print("the same marks", flush=True)
