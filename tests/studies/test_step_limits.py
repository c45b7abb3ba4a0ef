"""A run that passes the checks stays small, and one that is warned about is not far from growing."""

import itertools
import warnings

import numpy as np
import pytest
from support import ENERGY, mesh_file
from ufl import as_vector, conditional, cos, dot, exp, pi, sin, tan

import stochdg as sd
from stochdg import paper
from stochdg._cli import catalogue
from stochdg._ldg.options import SpaceOptions
from stochdg._model.system import as_system
from stochdg._run.problem import Problem
from stochdg._schemes.method import Method

ROUGH = sd.RandomField(sd.WhiteNoise())
WIND = [1.0, -0.6, 0.3]
DOMAINS = {
    "intervals": sd.PeriodicBox(40, 1, (0, 1)),
    "stretched": sd.PeriodicBox((16, 4), bounds=(0, 1)),
    "triangles": sd.PeriodicBox(8, 2, (0, 1), simplex=True),
    "gmsh": mesh_file("torus_tri"),
    "cubes": sd.PeriodicBox(4, 3, (0, 1)),
    "tetrahedra": sd.PeriodicBox(3, 3, (0, 1), simplex=True),
}


def wind(s):
    return as_vector(WIND[: len(s.x)])


def growth(equation, domain, degree, T, step, paths=1, **options):
    """The largest root mean square over the run, against the first."""
    steps = int(np.ceil(T / step))
    times = np.linspace(0, T, 21)
    result = sd.ensemble(
        equation, domain, degree, T, steps, paths, seed=1, observables=ENERGY, save_at=times, **options
    )
    energy = np.nan_to_num(result.observables["energy"], nan=np.inf).mean(axis=0)
    return (energy.max() / energy[0]) ** 0.5


def assert_sharp(equation, domain, degree, T, beyond=6, **options):
    scheme = options.get("scheme", "imex-euler")
    limit = min(sd.diagnose(equation, domain, degree, T, scheme=scheme).step_limits.values())
    assert growth(equation, domain, degree, T, limit, **options) < 2.5
    with warnings.catch_warnings(action="ignore", category=sd.FailedPathWarning), pytest.warns(sd.StabilityWarning):
        assert growth(equation, domain, degree, T, beyond * limit, **options) > 2.5


@pytest.mark.parametrize(
    ("name", "degree"), [*itertools.product(DOMAINS, [0, 1, 2]), ("intervals", 6), ("stretched", 4), ("triangles", 3)]
)
def test_transport_of_rough_data(name, degree):
    """The worst cell decides, so on simplices the limit is more cautious."""
    beyond = 12 if name in ("gmsh", "tetrahedra") else 6
    assert_sharp(sd.Equation(ROUGH, flux=lambda s: wind(s) * s.u), DOMAINS[name], degree, 5, beyond)


@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ({"diffusion": 1e-4}, {}),
        ({"diffusion": [[1e-6, 0], [0, 1]]}, {}),
        ({"source": lambda s: -150 * s.u}, {}),
        ({"initial": lambda s: 1e-9 * ROUGH(s)}, {"scheme": "tamed-euler"}),
        (
            {"initial": lambda s: 1e-9 * ROUGH(s), "flux": None, "source": lambda s: -150 * s.u},
            {"scheme": "tamed-euler"},
        ),
        ({"flux": None, "source": lambda s: -s.grad_u[0] - s.grad_u[1] / 2}, {}),
    ],
)
def test_with_other_terms_and_schemes(terms, options):
    equation = sd.Equation(ROUGH, flux=lambda s: wind(s) * s.u).replace(**terms)
    assert_sharp(equation, sd.PeriodicBox((16, 4), bounds=(0, 1)), 1, 20, **options)


@pytest.mark.parametrize("scheme", ["imex-euler", "order-one"])
def test_gradient_noise_takes_away_the_diffusion_that_would_hold_convection(scheme):
    equation = sd.Equation(ROUGH, flux=lambda s: s.u, noise=lambda s: 0.1 * s.grad_u[0], calculus="stratonovich")
    assert_sharp(equation, DOMAINS["intervals"], 2, 3, beyond=12, paths=64, scheme=scheme)


@pytest.mark.parametrize("share", [0.5, 0.9])
def test_one_lap_within_the_courant_limit_is_warned_about(share):
    equation, box = sd.Equation(lambda s: exp(-4 * (s.x[0] - pi) ** 2), flux=lambda s: s.u), sd.PeriodicBox(40)
    steps = round(2 * np.pi / (share * sd.diagnose(equation, box, 2).step_limits["convection"]))
    with pytest.warns(sd.StabilityWarning, match="explicit convection.*adds up"):
        sd.solve(equation, box, 2, 2 * np.pi, steps)
    limited = sd.solve(equation, box, 2, 2 * np.pi, steps, limiter=sd.TVBLimiter(0))
    assert limited.on_grid(400)[1].max() < 1.01
    stepper = sd.Stepper(equation, box, 2)
    stepper.advance(2 * np.pi / steps)
    with pytest.warns(sd.StabilityWarning):
        for _ in range(steps):
            stepper.advance(2 * np.pi / steps)


def test_a_central_flux_and_a_downwind_gradient_are_warned_about():
    line, equation = DOMAINS["intervals"], sd.Equation(ROUGH, flux=lambda s: s.u)
    with pytest.warns(sd.StabilityWarning, match="explicit convection"):
        assert growth(equation, line, 0, 5, 0.01, numerical_flux=lambda a, b: (a.u + b.u) / 2 * a.n[0]) > 10
    downwind = sd.Equation(ROUGH, source=lambda s: s.grad_u[0])
    with pytest.warns(sd.StabilityWarning, match="does not look upwind"):
        assert growth(downwind, line, 1, 0.2, 1e-5) > 10
    assert growth(downwind, line, 1, 0.2, 1e-5, source_gradient="centred") < 2
    assert growth(downwind, line, 1, 0.2, 1e-5, theta=0) < 2


def test_the_implicit_scheme_is_checked_against_a_growing_source():
    equation = sd.Equation(1, source=lambda s: 10 * s.u)
    limit = sd.diagnose(equation, sd.Box(1), T=3, scheme="implicit-euler").step_limits["source"]
    assert 1.8 < growth(equation, sd.Box(1), 1, 3, limit, scheme="implicit-euler") / np.exp(30) <= 2


def test_boundary_data_count_and_waves_that_leave_the_domain_do_not():
    box = sd.Box(20, bounds=(0, 1))
    entering = sd.Equation(0, flux=lambda s: s.u**2 / 2, boundary={"left": sd.Inflow(2)})
    assert sd.diagnose(entering, box).step_limits["convection"] == pytest.approx(0.05 / 6)
    through = sd.Equation(ROUGH, flux=lambda s: s.u, boundary={"left": sd.Inflow(lambda s: sin(20 * s.t))})
    assert growth(through, box, 1, 300, 0.002) < 2


@pytest.mark.parametrize("simplex", [False, True])
def test_cells_that_are_thin_across_the_flow_do_not_shorten_the_step(simplex):
    equation = sd.Equation(1, flux=lambda s: as_vector([s.u, 0]))
    thin, square = (
        sd.diagnose(equation, sd.Box((10, 4), bounds=[(0, 5000), (0, width)], simplex=simplex)).step_limits[
            "convection"
        ]
        for width in (4, 2000)
    )
    assert thin == pytest.approx(square) == pytest.approx(500 / 3 * (0.7 if simplex else 1))


def test_inflow_through_an_open_side_is_warned_about_unless_something_holds_it():
    box = sd.Box(10, 2, (0, 1), simplex=True)
    bump = sd.Equation(lambda s: exp(-30 * dot(s.x, s.x)), 1e-3, lambda s: as_vector([1, 0.3]) * s.u)
    for boundary in [{}, {"all": sd.Neumann(0)}, {"left": sd.Inflow(0)}]:
        with pytest.warns(sd.StabilityWarning, match=r"flow enters through an open side.*sd\.Inflow"):
            sd.Stepper(bump.replace(boundary=boundary), box, 2, 10, 20_000)
    for held in [{"boundary": {"all": sd.Inflow(0)}}, {"boundary": {"all": sd.Robin(1)}}, {"diffusion": 0.05}]:
        assert sd.solve(bump.replace(**held), box, 2, 10, 20_000).on_grid(30)[-1].max() <= 1


@pytest.mark.parametrize("name", [name for name in catalogue.NAMES if name not in catalogue.FIGURES])
def test_the_papers_tables_are_warned_about_only_where_their_margin_is_negative(name):
    for rows in catalogue.series(name, None):
        b = float(rows[0].value) if rows[0].parameter == "b" else 1.0
        dim = catalogue.dimension(name)
        equation = paper.cubic_flux(b=b) if "cubic" in name else paper.burgers_1d() if dim == 1 else paper.burgers_2d()
        for cells, steps in catalogue.levels(rows):
            system = as_system(equation)
            method = Method.read(system, SpaceOptions(rows[0].degree))
            problem = Problem(system, sd.PeriodicBox(cells, dim).mesh(), method, rows[0].T)
            assert list(problem.concerns(rows[0].T / steps)) == ["parabolicity"] * (b >= 2.5)


@pytest.mark.parametrize(("dim", "degree"), list(itertools.product([2, 3], [1, 2, 3])))
def test_the_radial_heat_equation_has_a_limit_that_its_axis_does_not_ruin(dim, degree):
    radial = sd.Equation(
        ROUGH, 1, source=lambda s: (dim - 1) * s.grad_u[0] / s.x[0], boundary={"right": sd.Dirichlet(0)}
    )
    assert_sharp(radial, sd.Box(20, bounds=(0, 1)), degree, 0.5)


def test_a_uniform_state_may_flow_in_through_an_open_side():
    shock = sd.Equation(lambda s: conditional(s.x[0] < 0.3, 1, 0), flux=lambda s: s.u**2 / 2)
    path = sd.solve(shock, sd.Box(50, bounds=(0, 1)), 1, 1, 500, limiter=sd.TVBLimiter(0))
    assert path.at([0, 0.7, 0.9]) == pytest.approx([1, 1, 0], abs=1e-3)


@pytest.mark.parametrize(
    "term", [lambda x, slope: cos(x) / sin(x) * slope, lambda x, slope: slope / tan(x)], ids=["factor", "tangent"]
)
def test_heat_on_a_sphere_runs_in_silence_however_its_poles_are_written(term):
    zonal = sd.Equation(lambda s: cos(s.x[0]), 1, source=lambda s: term(s.x[0], s.grad_u[0]))
    path = sd.solve(zonal, sd.Box(20, bounds=(0, np.pi)), 2, 0.5, 500)
    assert path.at([0, 1]) == pytest.approx(np.cos([0, 1]) / np.e, abs=1e-3)
