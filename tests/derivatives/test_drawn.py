"""Taylor's test and the dot-product test, for each scheme, kind of input and boundary, in drawn combinations."""

import pytest
from gradients import BOUNDARIES, DOMAINS, INPUTS, NOISES, OTHER_NOISES, PLACES, SCHEMES, Case, assert_derivatives
from hypothesis import given, seed, settings
from hypothesis import strategies as st

pytestmark = pytest.mark.filterwarnings("ignore::stochdg.FallbackWarning", "ignore::stochdg.StabilityWarning")
CHOICES = {"scheme": SCHEMES, "kind": INPUTS, "boundary": BOUNDARIES, "domain": DOMAINS, "noise": NOISES}


@st.composite
def cases(draw, **fixed):
    chosen = {name: fixed.get(name) or draw(st.sampled_from(list(options))) for name, options in CHOICES.items()}
    # The observable keeps the input in the problem, whatever else is drawn.
    places = {"observable", *draw(st.sets(st.sampled_from(PLACES[:-1]), min_size=2))}
    is_nonlinear = draw(st.booleans())
    if chosen["scheme"] == "exponential-euler":
        # It needs implicit terms that are linear and constant in time.
        is_nonlinear, chosen["boundary"] = False, chosen["boundary"].replace("robin", "dirichlet")
        places -= {"diffusion", "noise"} if chosen["kind"] == "table" else set()
    if "boundary" in fixed:
        places |= {"boundary"}
    return Case(**chosen, places=tuple(sorted(places)), degree=draw(st.integers(0, 2)), is_nonlinear=is_nonlinear)


def check(examples, number, engine="batched", **fixed):
    @seed(number)
    @settings(max_examples=examples)
    @given(cases(**fixed))
    def test(case):
        assert_derivatives(case.model(engine=engine))

    test()


FIXED = [(name, option) for name in ("scheme", "kind", "boundary") for option in CHOICES[name]]


@pytest.mark.parametrize(
    ("name", "option"), [pytest.param(*one, marks=[pytest.mark.slow] * (i % 8 > 0)) for i, one in enumerate(FIXED)]
)
def test_each_choice_with_drawn_others(name, option):
    check(2, FIXED.index((name, option)), **{name: option})


@pytest.mark.parametrize("noise", OTHER_NOISES)
@pytest.mark.parametrize(
    ("kind", "scheme", "sampling"),
    [
        ("constant", "imex-euler", "random"),
        pytest.param("increments", "midpoint", "antithetic", marks=pytest.mark.slow),
        pytest.param("cellwise", "runge-kutta", "sobol", marks=pytest.mark.slow),
    ],
)
def test_each_process_and_noise_on_a_boundary(noise, kind, scheme, sampling):
    case = Case(scheme, kind, boundary="neumann", noise=noise)
    assert_derivatives(case.model(sampling=sampling, memory_gb=1e-5))


@pytest.mark.study
@pytest.mark.parametrize(("engine", "examples"), [("batched", 150), ("reference", 8)])
def test_many_drawn_cases(engine, examples):
    check(examples, 0, engine)
