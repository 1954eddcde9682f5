"""Composed fields, edited between calls and put in other units, are right or refused by name."""

import numpy as np
import pytest
import random_cases
from measured_cases import Measured

import dynlearn as dl
from dynlearn.compiler.tracing.traced_field import TracedField


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(10))
def test_a_random_case_is_right_or_refused(seed):
    assert random_cases.outcome(seed) in ("agrees", "refused")


def first_seed(wanted):
    return next(seed for seed in range(0, 20_000, 2) if wanted(random_cases.Case(seed)))


def test_the_cases_would_catch_a_stale_kernel(monkeypatch):
    seed = first_seed(lambda c: (c.names, c.route, c.edit) == (["rate"], "list", "gain"))
    monkeypatch.setattr(TracedField, "holds", lambda *_: True)
    assert "after the edit, differs from torchdiffeq's cost" in random_cases.outcome(seed)


def test_the_cases_would_catch_a_wrong_rule(monkeypatch):
    seed = first_seed(lambda case: (case.names, case.supervisor) == (["rate"], "forward"))
    monkeypatch.setattr(dl.Drive, "unheld", lambda self, x: 1.01 * x)
    assert "differs from the loop's rule" in random_cases.outcome(seed)


def test_the_cases_would_catch_a_grid_that_steps_over_a_dose(monkeypatch):
    seed = next(k for k in range(1, 999, 2) if (c := Measured(k)).drive == "dose" and c.is_plain)
    monkeypatch.setattr("dynlearn.learning.timing.corners", lambda *_: np.empty(0))
    monkeypatch.setattr("dynlearn.learning.refinement.resolves", lambda *_: True)
    assert random_cases.outcome(seed) not in ("agrees", "refused")
