"""The noise and the recorder of docs/extending.md work with the rest of the package."""

import re

import numpy as np
import pytest
from support import ENERGY, ROOT, assert_mean, assert_same, nodal
from ufl import exp, sin

import stochdg as sd

RING = sd.PeriodicBox(4)


@pytest.fixture(scope="module")
def page():
    names = {"__name__": __name__}
    for block in re.findall(r"```python\n(.*?)```", (ROOT / "docs" / "extending.md").read_text(), re.DOTALL):
        exec(block, names)
    return names


def test_a_bridge_has_its_covariance_in_every_kind_of_run(page):
    call = {"equation": page["pinned"], "domain": RING, "T": 1, "steps": 4, "seed": 2}
    found = sd.ensemble(**call, paths=4000, save_at="all", observables={"u": lambda s: s.at(s.u, 1)}).observables["u"]
    assert_mean(found[:, 1] * found[:, 2], 1 / 4 * (1 - 1 / 2))
    assert abs(found[:, 4]).max() < 1e-13
    stepper = sd.Stepper(**call, paths=5)
    stepper.advance(steps=1)
    stepper.advance(steps=2)
    assert_same(stepper.values[:, 0], found[:5, 3])
    assert_same(nodal(sd.solve(**call | {"T": 0.5, "steps": 7}, path=3, engine="reference")), found[3, 2] + np.zeros(8))


@pytest.mark.filterwarnings("ignore::stochdg.FallbackWarning")
@pytest.mark.parametrize(("scheme", "order"), [("imex-euler", 0.5), ("order-one", 1), ("runge-kutta", 1)])
def test_the_levels_of_a_study_share_a_bridge_and_the_schemes_keep_itos_calculus(page, scheme, order):
    growth = sd.Equation(1.0, noise=sd.Noise(lambda s: s.u, page["Bridge"](2.0)))
    call = {"T": 1, "steps": [64, 256], "paths": 400, "seed": 1, "scheme": scheme}
    study = sd.convergence(growth, RING, 0, **call, exact=lambda s: exp(s.W - s.t / 2))
    assert study.rates(2, against="k").value[-1] > order - 0.15


def test_a_stored_run_knows_its_process_and_its_recorder(page, tmp_path):
    call = {"domain": RING, "T": 1, "steps": 4, "paths": 2, "seed": 1, "output": tmp_path}
    peak = {"energy": page["Peak"].of(ENERGY["energy"])}
    sd.ensemble(page["pinned"], **call, observables=peak)
    for process, observables in [(None, peak), (page["Bridge"](2.0), peak), (page["Bridge"](1.0), ENERGY)]:
        with pytest.raises(sd.OutputError, match="differ"):
            sd.ensemble(sd.Equation(0.0, noise=sd.Noise(1.0, process)), **call, observables=observables)


@pytest.mark.parametrize("stop_when", [None, lambda s: s.W > 0.3], ids=["running", "stopping"])
def test_a_peak_is_the_largest_of_all_steps_in_a_run_that_is_extended(page, tmp_path, stop_when):
    heat = sd.Equation(lambda s: sin(s.x[0]), 1.0, noise=1.0)
    call = {"equation": heat, "domain": RING, "T": 1, "steps": 20, "seed": 1, "stop_when": stop_when}
    every = sd.ensemble(**call, paths=700, save_at="all", observables=ENERGY).observables["energy"]
    for paths in (30, 700):
        peak = {"energy": page["Peak"].of(ENERGY["energy"])}
        found = sd.ensemble(**call, paths=paths, save_at=[0.5], observables=peak, output=tmp_path)
    assert_same(found.observables["energy"], np.maximum.accumulate(every, axis=1)[:, [10, 20]])
