import firedrake as fd
import numpy as np
import pytest
import ufl
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import RegularGridInterpolator
from support import MASS, assert_same, mesh_file, nodal, slow
from ufl import dx, sin

import stochdg as sd
from stochdg._compiler.numeric import Sampler
from stochdg._mesh.grid import grid_of

ENGINES = ["batched", "reference"]


@given(st.lists(st.integers(2, 40), min_size=1, max_size=3), st.sampled_from([(), (2,)]), st.integers(0, 99))
def test_it_interpolates_as_scipy_does_and_holds_its_ends(lengths, shape, seed):
    rng, grid = np.random.default_rng(seed), grid_of(sd.Box(2, len(lengths), (-1, 2)).mesh())
    axes = [np.sort(rng.random(n))[:: rng.choice([1, -1])] for n in lengths]
    values, x, points = rng.normal(size=(*lengths, *shape)), ufl.SpatialCoordinate(grid.mesh), grid.cell.lattice(6)
    table, positions = sd.Table(values, *axes), Sampler(grid, x, points).values()
    right = RegularGridInterpolator(axes, values)(positions.clip([*map(min, axes)], [*map(max, axes)]))
    assert_same(Sampler(grid, table(x), points).values(), right, 1e-10)
    assert_same(table(*np.moveaxis(positions, -1, 0)), right, 1e-12)


@given(st.lists(st.integers(1, 2), min_size=2, max_size=9), st.booleans())
def test_a_repeated_point_states_a_jump_as_it_does_for_numpy(repeats, falls):
    axis, grid = np.repeat(np.arange(len(repeats)), repeats) / 4, grid_of(sd.Box(4, bounds=(-1, 3)).mesh())
    values, (x,) = np.random.default_rng(0).normal(size=len(axis)), ufl.SpatialCoordinate(grid.mesh)
    table = sd.Table(values[::-1], axis[::-1]) if falls else sd.Table(values, axis)
    positions, found = (Sampler(grid, one, grid.cell.lattice(8)).values() for one in (x, table(x)))
    assert_same(found, np.interp(positions, axis, values), 1e-12)
    assert_same(table(positions), found, 1e-12)


@settings(max_examples=12)
@given(st.integers(2, 70), st.floats(0.01, 25), st.sampled_from([0.5, -3, 1e6]), st.integers(0, 99))
def test_a_table_of_the_solution_finds_its_interval_on_any_axis(count, spread, offset, seed):
    """Uneven or with jumps; at its points, a rounding error beside them, between them and beyond."""
    rng, mesh = np.random.default_rng(seed), sd.Box(2).mesh()
    axis = offset + np.cumsum(np.exp(-spread * rng.random(count)))
    axis = np.repeat(np.unique([*axis, offset]), rng.integers(1, 3, len(np.unique([*axis, offset]))))
    values = rng.normal(size=len(axis))
    beside = [np.nextafter(axis, side) for side in (-np.inf, np.inf)]
    points = np.concatenate([axis, *beside, (axis[1:] + axis[:-1]) / 2, [-1e300, 1e300]])
    table, place = sd.Table(values, axis), sd.Parameter(points)
    stepper = sd.Stepper(sd.Equation(0, source=lambda s: table(place(s))), mesh, 0, paths=len(points))
    stepper.advance(1.0)
    assert_same(stepper.measure(MASS["mass"]) / (2 * np.pi), table(points), 1e-12)


@settings(max_examples=12)
@given(st.integers(2, 70), st.floats(0.1, 25), st.sampled_from([0.0, 0.3, -3]), st.integers(0, 99))
def test_on_an_even_axis_it_has_the_values_and_at_each_point_the_next_slope(count, length, offset, seed):
    axis, values = np.linspace(offset, offset + length, count), np.random.default_rng(seed).normal(size=count)
    points = np.concatenate([axis, np.nextafter(axis, -np.inf), (axis[1:] + axis[:-1]) / 2, [-1e300, 1e300]])
    table, place = sd.Table(values, axis), sd.Parameter(points)
    assert table._intervals[0]._starts.even
    stepper = sd.Stepper(sd.Equation(0), sd.Box(2), 0, paths=len(points))

    def slope(s):
        return ufl.diff(table(x := ufl.variable(place(s))), x) * dx

    assert_same(stepper.measure(lambda s: table(place(s)) * dx) / (2 * np.pi), table(points), 1e-11)
    assert_same(stepper.measure(slope)[:count] / (2 * np.pi), np.append(np.diff(values) / np.diff(axis), 0), 1e-11)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_table_switches_in_time_and_in_space(engine):
    pump = sd.Table([[0, 0], [2, 6]], [0.5, 0.5], [0.3, 0.3])
    equation = sd.Equation(0, source=lambda s: pump(s.t, s.x))
    result = sd.solve(equation, sd.Box(10, bounds=(0, 1)), T=1, steps=4, engine=engine, quadrature_degree=2)
    assert_same(result.at([0.29, 0.31]), [1, 3])


def test_masked_points_give_masked_values():
    found = sd.Table([[0, 0], [2, 4]], [0, 1])(np.ma.array([0.5, np.nan], mask=[0, 1]))
    assert found.tolist() == [[1, 2], [None, None]]


def test_it_is_plain_ufl_for_firedrake_too():
    mesh, axis = fd.UnitIntervalMesh(6), np.array([0, 1, 2, 4, 5, 6]) / 6
    table, (x,) = sd.Table(axis**2, axis), ufl.SpatialCoordinate(mesh)
    assert fd.assemble(table(x) * dx(degree=2)) == pytest.approx(np.trapezoid(axis**2, axis))
    assert fd.assemble(table(x).dx(0) * dx(degree=2)) == pytest.approx(1)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_time_series_is_read_at_each_step(engine):
    days, rain = np.linspace(0, 3, 500) ** 2, np.random.default_rng(0).random(500)
    table = sd.Table(rain, days)
    equation = sd.Equation(0, 1, source=lambda s: table(s.t), boundary={"left": sd.Neumann(lambda s: table(s.t))})
    result = sd.solve(equation, sd.Box(4, bounds=(0, 1)), T=10, steps=20, observables=MASS, engine=engine)
    levels = np.interp(np.linspace(0, 10, 21), days, rain)
    assert result.observables["mass"] == pytest.approx([(levels[:-1] + levels[1:]).sum() / 2], rel=1e-12)


@pytest.mark.parametrize("domain", [sd.Box(4, 2, (0, 1)), mesh_file("square_tri")])
def test_an_image_finer_than_the_mesh_keeps_its_integral(domain):
    axis, pixels = np.linspace(0, 1, 65), np.random.default_rng(0).random((65, 65)) ** 8
    image = sd.Table(pixels, axis, axis)
    equation = sd.Equation(lambda s: image(s.x), source=lambda s: image(s.x))
    mass = sd.solve(equation, domain, T=1, steps=1, observables=MASS, save_at=[0]).observables["mass"]
    assert mass == pytest.approx(np.trapezoid(np.trapezoid(pixels, axis), axis) * np.array([1, 2]), rel=1e-3)


@pytest.mark.parametrize(
    "options", [{}, slow({"engine": "reference"}), {"scheme": "order-one"}, {"scheme": "implicit-euler"}]
)
def test_a_law_in_u_is_differentiated_as_its_formula_is(options):
    def solved(law):
        equation = sd.Equation(lambda s: sin(s.x[0]), lambda s: law(s.u), noise=lambda s: law(s.u) / 4)
        equation = equation.replace(source=lambda s: -law(s.u), calculus="stratonovich")
        return sd.ensemble(equation, sd.PeriodicBox(8), 1, 0.1, 4, 3, seed=1, quadrature_degree=4, **options)

    assert_same(nodal(solved(sd.Table([3, 1, 5], [-2, 0, 4]))), nodal(solved(lambda u: 1 + abs(u))), 1e-10)


def test_a_stored_run_tells_tables_apart(tmp_path):
    def run(middle):
        table = sd.Table([0, middle, 0], [0, 1, 2])
        return sd.solve(sd.Equation(0, source=lambda s: table(s.t)), sd.Box(2), T=2, steps=2, output=tmp_path)

    assert run(1).at(1.0) == run(1).at(1.0) == pytest.approx(1)
    with pytest.raises(sd.OutputError, match="equation"):
        run(2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1, 2],), "1 to 4 axes"),
        (([1, 2, 3], [0, 1]), "lengths"),
        ((np.ones((20, 30)), range(20)), "one axis for each dimension"),
        (([1, np.nan], [0, 1]), "finite"),
        ((np.ma.array([1, 2], mask=[0, 1]), [0, 1]), "masked"),
        (([1, 2, 3], [0, 2, 1]), "rise or fall"),
        (([1, 2, 3, 4], [0, 1, 1, 1]), "point 1 more than twice"),
    ],
)
def test_bad_data_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        sd.Table(*arguments)


def test_a_wrong_call_is_named():
    table = sd.Table([1, 2], [0, 1])
    with pytest.raises(TypeError, match=r"table\(s.x\)"):
        sd.solve(sd.Equation(table), sd.Box(2), T=1, steps=1)
    with pytest.raises(ValueError, match="1 axes, but was given 2"):
        sd.solve(sd.Equation(lambda s: table(s.x)), sd.Box(2, 2), T=1, steps=1)


@pytest.mark.parametrize("engine", ["batched", "reference"])
def test_each_path_may_have_its_own_table(engine):
    values, axes = np.random.default_rng(0).normal(size=(3, 2, 5, 2)), ([1.0, 0], np.linspace(0, 2 * np.pi, 5))

    def energy(table, **keywords):
        equation = sd.Equation(
            lambda s: table(0.3, s.x)[0], 0.5, source=lambda s: table(s.t, s.x)[1] * s.u, noise=lambda s: s.u / 2
        )
        run = sd.ensemble if "paths" in keywords else sd.solve
        observables = {"energy": lambda s: s.u**2 * ufl.dx}
        result = run(
            equation, sd.PeriodicBox(4), T=0.2, steps=4, seed=1, observables=observables, engine=engine, **keywords
        )
        return result.observables["energy"]

    whole, singles = sd.Table(values, *axes, per_path=True), [sd.Table(one, *axes) for one in values]
    np.testing.assert_allclose(energy(whole, paths=3)[2], energy(singles[2], path=2), rtol=1e-12)
    np.testing.assert_allclose(whole(0.2, [1.0, 2.0, 9.0]), [one(0.2, [1.0, 2.0, 9.0]) for one in singles], rtol=1e-14)
    with pytest.raises(ValueError, match="a Table with per_path=True has a value for each of 3 paths"):
        energy(whole, paths=4)
    with pytest.raises(TypeError, match="only within a function of the state"):
        whole(0.3, ufl.SpatialCoordinate(sd.PeriodicBox(4).mesh()))
    with pytest.raises(ValueError, match="after that of the paths"):
        sd.Table(values[0], *axes, per_path=True)


def test_a_path_takes_its_parents_table():
    table = sd.Table([[0, 1], [0, 2], [0, 3]], [0, 1], per_path=True)
    stepper = sd.Stepper(sd.Equation(0.0, source=lambda s: table(s.t)), sd.PeriodicBox(3), paths=3)
    stepper.resample([2, 2, 0])
    stepper.advance(0.5, steps=2)
    np.testing.assert_allclose(stepper.values[:, 0], [0.75, 0.75, 0.25])
