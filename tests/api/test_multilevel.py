import numpy as np
import pytest
from support import assert_same
from ufl import dx, sin

import stochdg as sd
from stochdg._output.folder import Folder
from stochdg._run.scheduling import scheduler

HEAT = sd.Equation(lambda s: sin(s.x[0]), 1, noise=lambda s: s.u / 2)
EXPECTED = np.pi * np.exp((0.25 - 2) * 0.5)


def energy(s):
    return s.u**2 * dx


def estimate(rms_error, seed, **keywords):
    return sd.multilevel(HEAT, sd.PeriodicBox(4), energy, rms_error=rms_error, T=0.5, steps=2, seed=seed, **keywords)


def error_and_share_of_plain_cost(rms_error, repeats):
    results = [estimate(rms_error, seed) for seed in range(repeats)]
    error = np.sqrt(np.mean([(result.estimate - EXPECTED) ** 2 for result in results]))

    # Plain Monte Carlo gets the cheapest level whose true bias allows the error, and the fewest paths that then do.
    def plain_cost(level):
        steps = 2 * 4**level
        bias = np.pi * ((1 + 0.125 / steps) / (1 + 0.5 / steps) ** 2) ** steps - EXPECTED
        variance = EXPECTED**2 * (np.exp(0.5) - 1)
        return 8 * 2**level * steps * variance / (rms_error**2 - bias**2) if abs(bias) < rms_error else np.inf

    share = np.mean([result.cost for result in results]) / min(map(plain_cost, range(8)))
    print(f"\nasked for {rms_error}, measured {error:.3g} over {repeats} seeds, at {share:.3g} of the plain cost")
    return error, share


def test_the_estimate_meets_its_error_at_a_fraction_of_the_plain_cost():
    error, share = error_and_share_of_plain_cost(0.005, 8)
    # Eight seeds measure an error to about a quarter; the study below has enough to need no allowance.
    assert error < 1.5 * 0.005
    assert share < 0.2


@pytest.mark.study
def test_the_error_over_many_seeds():
    error, share = error_and_share_of_plain_cost(0.005, 100)
    assert error < 0.005
    assert share < 0.2


def test_levels_are_coupled_and_reported():
    result = estimate(0.01, 1)
    assert [(level.cells, level.steps) for level in result.levels[:3]] == [(4, 2), (8, 8), (16, 32)]
    assert all(level.variance < level.observable_variance / 10 for level in result.levels[1:])
    assert np.all(np.diff([level.paths for level in result.levels]) <= 0)
    assert result.rms_error < 0.0101
    assert f"{result.levels[1].variance:.2e}" in repr(result)
    assert result.estimate == estimate(0.01, 1).estimate


def test_too_few_levels_and_failed_paths_are_not_hidden():
    with pytest.warns(sd.FallbackWarning, match="leaves a bias"):
        estimate(0.01, 1, max_levels=3, refine_mesh=False, step_factor=2)
    with pytest.warns(sd.StabilityWarning), pytest.raises(sd.PathError):
        sd.multilevel(sd.Equation(9, source=lambda s: -(s.u**3)), sd.PeriodicBox(3), energy, rms_error=1, T=1, steps=8)


SEVERAL = {"energy": energy, "crest": lambda s: s.at(s.u, np.pi / 2) ** 2}
FIELDS = {"v": lambda s: s.u, "pair": lambda s: [s.W, s.u]}


def several(rms_error, **keywords):
    call = {"T": 0.5, "steps": 2, "seed": 1, "fields": FIELDS, "rms_error": rms_error, **keywords}
    return sd.multilevel(HEAT, sd.PeriodicBox(4), SEVERAL, **call)


def test_several_observables_and_fields_come_from_the_same_paths():
    result, x = several(0.01), np.linspace(0, 6, 13)
    assert result.estimate == pytest.approx({"energy": EXPECTED, "crest": EXPECTED / np.pi}, abs=0.03)
    assert max(result.rms_error.values()) < 0.0101
    assert result["crest"].estimate == result.estimate["crest"]
    mean = np.exp(-0.5) * np.sin(x)
    assert abs(result["v"].at(x) - mean).max() < 0.03
    assert abs(result["v"].at(x, "variance") - mean**2 * np.expm1(0.125)).max() < 0.005
    assert_same(result["pair"][1].at(x), result["v"].at(x))
    # W is the same on all levels, so the coarsest has all its variance.
    W, coarsest = result["pair"][0], result.levels[0].paths
    assert_same(W.at(x, "standard_error") ** 2 * coarsest, W.at(x, "variance"))
    assert_same(W.standard_error.dat.data_ro, W.at(1.0, "standard_error"))
    assert W.at(1.0, "variance") == pytest.approx(0.5, abs=4.5 * 0.5 * (2 / coarsest) ** 0.5)
    assert "of the field pair" in repr(result)


def test_an_error_for_one_name_leaves_the_others_to_follow():
    assert several({"energy": 0.02}).estimate["energy"] == pytest.approx(estimate(0.02, 1).estimate, rel=1e-12)
    with pytest.raises(ValueError, match="a key of rms_error"):
        several({"mass": 0.1})
    with pytest.raises(TypeError, match="something to estimate"):
        sd.multilevel(HEAT, sd.PeriodicBox(4), rms_error=1, T=1, steps=1)


class Stopped(Exception):
    pass


def test_a_run_that_is_stopped_again_and_again_resumes_loads_and_goes_further(tmp_path, monkeypatch):
    write, written, stops = Folder.write, [], 0

    def counted(folder, record):
        write(folder, record)
        written.append(record)
        if len(written) % 11 == 0:
            raise Stopped

    monkeypatch.setattr(Folder, "write", counted)
    monkeypatch.setattr(scheduler, "_SAVING_SHARE", 1.0)
    stored = {"output": tmp_path, "checkpoint_seconds": 0, "first_paths": 20}
    while True:
        try:
            resumed = several(0.05, **stored)
            break
        except Stopped:
            stops += 1
    monkeypatch.undo()
    assert stops > 2
    assert any(record.progress.under_way for record in written[10::11])
    whole = several(0.05, first_paths=20)
    for result in (resumed, sd.load(tmp_path), several(0.05, **stored)):
        assert (result.cost, result.engine) == (whole.cost, "batched")
        assert result.estimate == pytest.approx(whole.estimate, rel=1e-12)
        for quantity in ("mean", "variance", "standard_error"):
            assert_same(result["pair"].on_grid(9, quantity)[1], whole["pair"].on_grid(9, quantity)[1], 1e-11)
    assert max(several(0.02, **stored | {"checkpoint_seconds": 60}).rms_error.values()) < 0.0202
    with pytest.raises(sd.OutputError, match="differs in its step_factor"):
        several(0.05, **stored, step_factor=2)
