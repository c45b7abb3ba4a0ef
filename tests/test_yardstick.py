"""Every scheme gives the numbers that it gave when they were recorded, on both engines."""

import pytest
from support import assert_same
from yardstick import PROBLEMS, SCHEMES, measured, recorded

# `make test` takes all schemes on these, and one scheme in turn on each other problem.
QUICK = {"batched": ("burgers", "additive", "history", "limiters", "retries", "restart"), "reference": ("burgers",)}


def cases():
    for key in recorded():
        problem, scheme = key.split()
        is_its_turn = scheme == SCHEMES[list(PROBLEMS).index(problem) % len(SCHEMES)]
        is_quick = is_its_turn or problem in QUICK["batched"]
        yield pytest.param(problem, scheme, "batched", marks=[] if is_quick else pytest.mark.slow)
        is_quick = problem in QUICK["reference"] or (
            is_its_turn and problem in ("history", "limiters", "cook_on_a_line")
        )
        yield pytest.param(problem, scheme, "reference", marks=[] if is_quick else pytest.mark.study)


@pytest.mark.parametrize(("problem", "scheme", "engine"), list(cases()))
def test_the_recorded_numbers_come_out(problem, scheme, engine):
    # Iterations stop at 1e-12, and where they do depends on the engine and on the processor's registers.
    tolerance = 1e-10 if engine == "batched" else 1e-8
    assert_same(measured(problem, scheme, engine), recorded()[f"{problem} {scheme}"], tolerance)


def test_every_problem_is_recorded():
    assert {key.split()[0] for key in recorded()} == set(PROBLEMS)
