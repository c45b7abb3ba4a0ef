"""A stored run and a saved Stepper are known by what the user has stated."""

import itertools
import tempfile
import warnings

import drawn
import firedrake as fd
import hypothesis
import numpy as np
import pytest
import ufl
from drawn import Case, View
from hypothesis import strategies as st
from mpi4py import MPI
from support import MASS, PROGRAMS, assert_same, mesh_file, run
from ufl import as_matrix, as_vector, dS, ds, dx, sin

import stochdg as sd
from stochdg._ldg.options import SpaceOptions
from stochdg._mesh.grid import grid_of
from stochdg._model.system import as_system
from stochdg._run.identities import identity, marks
from stochdg._run.identities.statement import mesh_mark
from stochdg._run.problem import Problem
from stochdg._schemes.method import Method

pytestmark = pytest.mark.filterwarnings("ignore::stochdg.StabilityWarning", "ignore::RuntimeWarning")
SQUARE = sd.Box(3, 2, (0, 1))
HEAT = sd.Equation(lambda s: sin(s.x[0]), 1, noise=0.1)
A, B = as_matrix([[0, 1], [0.2, 0]]), as_matrix([[1, 2], [0, 1]])
i, j = ufl.indices(2)


def known_by(terms, domain=SQUARE, with_inputs=True):
    terms = dict(terms)
    space = SpaceOptions(1, numerical_flux=terms.pop("numerical_flux", None))
    system = as_system(HEAT.replace(**terms))
    problem = Problem(system, domain.mesh(), Method.read(system, space), 0.1)
    return identity.of_problems([problem], with_inputs=with_inputs)


def function(family, degree, expression, **keywords):
    mesh = SQUARE.mesh()
    return fd.Function(fd.FunctionSpace(mesh, family, degree, **keywords)).interpolate(
        expression(ufl.SpatialCoordinate(mesh))
    )


def cells(*values):
    made = function("DQ", 0, lambda x: 1)
    made.dat.data[:] = np.resize(values, 9)
    return made


def with_process(wiener, **keywords):
    return {"noise": sd.Noise(1, wiener, **keywords)}


def sine_modes(count, last):
    return sd.QWiener(np.ones(count), lambda x: [x[0]] * (count - 1) + [last * x[1]])


def mixed(value):
    made = fd.Function(fd.FunctionSpace(SQUARE.mesh(), "CG", 1) * fd.FunctionSpace(SQUARE.mesh(), "DQ", 0))
    made.sub(1).assign(value)
    return fd.split(made)[1]


# Each gives two statements, for 0 and 1, of which any two differ.
FORMULAS = {
    "indices": lambda n: {"flux": lambda s: as_vector(A[(i, j) if n else (j, i)] * s.x[j] * s.u, i)},
    "matrices": lambda n: {"flux": lambda s: (A * B if n else B * A) * s.x * s.u},
    "contraction": lambda n: {"source": lambda s: A[i, j] * B[(i, j) if n else (j, i)] * s.u},
    "term": lambda n: {["source", "implicit_source"][n]: lambda s: -s.u},
    "explicit": lambda n: {"implicit_source": lambda s: -s.u * (s.explicit if n else s).u},
    "history": lambda n: {"source": lambda s: s.W if n else s.W_integral},
    "reduction": lambda n: {"source": lambda s: s.max(s.u) if n else s.integral(s.u * dx)},
    "point": lambda n: {"source": lambda s: s.at(s.u, (0.5, 0.5 + n / 9))},
    "delta": lambda n: {"source": lambda s: s.delta((0.5, 0.5 + n / 9))},
    "table": lambda n: {"source": lambda s: sd.Table([1e20, 1 + n], [0, 1])(s.t)},
    "axis": lambda n: {"source": lambda s: sd.Table([0, 1], [0, 1 + n])(s.t)},
    "argument": lambda n: {"source": lambda s: sd.Table([0, 1], [0, 1])(s.x[n])},
    "distribution": lambda n: {"source": sd.RandomField(["uniform", "normal"][n], per_path=True)},
    "seed": lambda n: {"source": sd.RandomField(seed=n)},
    "covariance": lambda n: {"source": sd.RandomField(sd.MaternWiener(1 + n, 2.5))},
    "spectrum": lambda n: with_process(sd.FourierWiener(lambda k, dim: 1 / (1 + k) ** (40 + n), 1)),
    "modes": lambda n: with_process(sine_modes(2, (-1) ** n)),
    "many modes": lambda n: with_process(sine_modes(65, (-1) ** n)),
    "conservative": lambda n: with_process(sd.WhiteNoise(), conservative=bool(n)),
    "noise form": lambda n: {"noise": sd.Noise(form=lambda s, test, dW: dW * test * ds(1 + n))},
    "rule": lambda n: {"drift_form": lambda s, test: sin(s.u) * test * dx(degree=4 + n)},
    "trace": lambda n: {"drift_form": lambda s, test: (s.ahead if n else s.behind)(s.u) * ufl.avg(test) * dS},
    "side": lambda n: {"boundary": {1 + n: sd.Dirichlet(0)}},
    "condition": lambda n: {"boundary": {"all": [sd.Dirichlet, sd.Inflow][n](0)}},
    "robin": lambda n: {"boundary": {"all": sd.Robin(1 + n, 2 - n)}},
    "numerical flux": lambda n: {
        "flux": lambda s: [s.u, 0],
        "numerical_flux": lambda a, b: (a.u + b.u) / 2 * a.n[0] + (a.u - b.u if n else b.u - a.u),
    },
}
INPUTS = {
    "constants": lambda n: {"source": lambda s: fd.Constant(1 + n) * s.u + fd.Constant(2 - n) * s.t},
    "small constant": lambda n: {"source": lambda s: fd.Constant([1e30, 1e-30 * (1 + n)])[1]},
    "small cell": lambda n: {"source": cells(1e30, 1 + n * 1e-6, 1e30, 1e30)},
    "exchanged cells": lambda n: {"source": cells(*np.roll([1, 2, 3], n))},
    "sign": lambda n: {"source": cells(1, (-1) ** n)},
    "small region": lambda n: {"source": function("CG", 1, lambda x: ufl.conditional(x[0] < 0.5, 1e30, 1 + n))},
    "vectors": lambda n: {"flux": lambda s: function("RTCF", 1, lambda x: as_vector([x[0], n])) * s.u},
    "mixed": lambda n: {"source": mixed(n)},
    "interpolation": lambda n: {
        "source": lambda s: fd.interpolate(fd.Constant(n) * s.x[0], fd.FunctionSpace(SQUARE.mesh(), "CG", 1))
    },
}


@pytest.mark.slow
def test_each_thing_that_the_user_can_state_makes_a_difference():
    found = {(name, n): known_by(terms(n)) for name, terms in (FORMULAS | INPUTS).items() for n in (0, 1)}
    assert [(a, b) for a, b in itertools.combinations(found, 2) if not marks.differences(found[a], found[b])] == []
    assert [name for name, terms in (FORMULAS | INPUTS).items() if known_by(terms(0)) != found[name, 0]] == []


def test_a_stepper_leaves_out_the_users_constants_and_functions_and_nothing_else(tmp_path):
    def steered(terms):
        return known_by({"diffusion": fd.Constant(1)} | terms, with_inputs=False)

    assert [name for name, terms in INPUTS.items() if steered(terms(0)) != steered(terms(1))] == []
    for name in ("spectrum", "delta", "table", "covariance"):
        assert marks.differences(steered(FORMULAS[name](0)), steered(FORMULAS[name](1))) == ["equation"]

    def stepper(diffusion, place):
        return sd.Stepper(sd.Equation(0, fd.Constant(diffusion), source=lambda s: s.delta(place)), sd.PeriodicBox(8))

    stepper(1, 1.0).save(tmp_path / "state.h5")
    stepper(2, 1.0).restore(tmp_path / "state.h5")
    with pytest.raises(sd.OutputError, match="differs in its equation"):
        stepper(1, 3.0).restore(tmp_path / "state.h5")


def test_a_steppers_groups_of_cells_and_the_data_of_a_mesh_file_count(tmp_path):
    groups = mesh_file("square_groups")
    west, both = (known_by({"source": lambda s, t=tag: s.inside(t)}, groups, False) for tag in ("west", "both"))
    assert marks.differences(west, both) == ["equation"]
    meshio, found = pytest.importorskip("meshio"), []
    for value in (1.5, 2.5):
        points, triangles = [[0, 0, 0], [1, 0, 0], [0, 1, 0.0]], [("triangle", [[0, 1, 2]])]
        meshio.write(tmp_path / "rock.vtu", meshio.Mesh(points, triangles, cell_data={"k": [[value]]}))
        rock = sd.MeshFile(tmp_path / "rock.vtu")
        found.append(known_by({"diffusion": rock.data["k"]}, rock, False))
    assert marks.differences(*found) == ["equation"]


def test_the_order_of_making_the_last_bits_and_the_spelling_change_nothing():
    def stated(order, error):
        made = {n: (fd.Constant(1 + error * n), cells(n, 2 + error), ufl.Index()) for n in order}
        (a, f, k), (b, g, m) = made[1], made[2]
        # This is zero at some nodes, but for rounding.
        wave = function("CG", 1, lambda x: sin(3 * np.pi * x[0] * (1 + error)))
        return {"source": lambda s: (a + b) * s.u + a * f * g + A[k, m] * B[m, k] * ufl.inner(f * s.x, g * s.x) + wave}

    assert marks.differences(known_by(stated([1, 2], 0)), known_by(stated([2, 1], 4e-16))) == []
    spelt = {"diffusion": lambda s: 1.0, "source": 0, "flux": lambda s: as_vector([s.u, 0]), "boundary": {1: sd.Wall()}}
    assert known_by(spelt) == known_by({"flux": lambda s: [s.u, 0], "boundary": {"left": sd.Wall()}})


def test_a_mesh_is_known_by_its_cells_its_periodic_sides_and_its_tags():
    def tagged(marker, where):
        mesh = fd.UnitSquareMesh(3, 3)
        chosen = ufl.conditional(ufl.SpatialCoordinate(mesh)[where] < 0.3, 1, 0)
        return fd.RelabeledMesh(mesh, [fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(chosen)], [marker])

    boxes = [sd.Box(3, 2, periodic=sides) for sides in (False, "x", "y", True)]
    boxes += [sd.Box(3, 2, (shift, shift + 1)) for shift in (0, 1e-6, 1e6, 1e6 + 0.01)]
    boxes += [sd.Box(3, 2, grading=lambda x: x**1.00001)]
    meshes = [fd.UnitSquareMesh(3, 3, diagonal=side) for side in ("left", "right")]
    meshes += [tagged(7, 0), tagged(7, 1), tagged(8, 0), *(box.mesh() for box in boxes)]
    found = [mesh_mark(grid_of(mesh)) for mesh in meshes]
    assert not any(marks.agree(*pair) for pair in itertools.combinations(found, 2))
    for seed in range(8):
        first, second = (Case.drawn(seed).mesh(View(numbering=n), 0, MPI.COMM_SELF) for n in (None, seed))
        assert marks.agree(mesh_mark(grid_of(first)), mesh_mark(grid_of(second)))


@pytest.mark.slow
def test_the_marks_are_the_same_on_a_split_mesh():
    assert run(PROGRAMS / "marks_on_ranks.py", ranks=3).count("the same marks") == 3


CHANGES = {
    "diffusion": drawn.DIFFUSIONS,
    "flux": [name for name in drawn.FLUXES if name != "shear"],
    "source": drawn.SOURCES,
    "noise": ["none", "additive", "linear", "root"],
    "is_periodic": [False, True],
    "is_bent": [False, True],
    "degree": [1, 2],
    "scheme": ["imex-euler", "tamed-euler"],
}


@st.composite
def two_cases(draw):
    case = Case.drawn(draw(st.integers(0, drawn.HIGH_ORDER - 1)))
    hypothesis.assume(case.dim < 3 and case.flux != "shear")
    name = draw(st.sampled_from(list(CHANGES)))
    other = draw(st.sampled_from([value for value in CHANGES[name] if value != getattr(case, name)]))
    return case, case.but(**{name: other})


def ran(case, output, numbering=None):
    view = View(numbering=numbering)
    call = {"scheme": case.scheme, "seed": 1, "observables": MASS, "output": output}
    with warnings.catch_warnings(action="ignore"):
        return sd.solve(case.equation(view), case.mesh(view, 0, MPI.COMM_SELF), case.degree, 1e-3, 2, **call)


@pytest.mark.slow
@hypothesis.settings(max_examples=12, phases=[hypothesis.Phase.generate])
@hypothesis.given(two_cases())
def test_two_drawn_problems_refuse_each_others_stored_run_and_take_their_own(cases):
    with tempfile.TemporaryDirectory() as folder:
        results = [ran(case, f"{folder}/{place}") for place, case in enumerate(cases)]
        for place, case in enumerate(cases):
            with pytest.raises(sd.OutputError, match="holds a different problem"):
                ran(case, f"{folder}/{1 - place}")
            again = ran(case, f"{folder}/{place}", numbering=place)
            assert_same(again.observables["mass"], results[place].observables["mass"], 0)
