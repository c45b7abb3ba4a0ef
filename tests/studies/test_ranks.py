"""All ranks must make the same call."""

import pytest
from support import ENERGY, PROGRAMS, run

import stochdg as sd
from stochdg import paper
from stochdg._run import communicators
from stochdg._run.identities import statement


@pytest.mark.slow
def test_whatever_differs_between_two_ranks_is_refused_on_both():
    assert run(PROGRAMS / "disagreements.py", ranks=2).count("refused them all") == 2


def test_one_rank_compares_nothing(monkeypatch):
    digested = []
    for module in (communicators, statement):
        monkeypatch.setattr(module, "structure", lambda *arguments: digested.append(arguments))
    sd.ensemble(paper.burgers_1d(), sd.PeriodicBox(8), T=0.1, steps=2, paths=2, observables=ENERGY)
    stepper = sd.Stepper(paper.burgers_1d(), sd.PeriodicBox(8))
    stepper.advance(0.05, 0.1)
    stepper.measure(ENERGY["energy"])
    assert digested == []
