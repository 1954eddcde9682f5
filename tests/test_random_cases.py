"""Composed fields, edited between calls and put in other units, are right or refused by name."""

import pytest
import random_cases

import dynlearn as dl
from dynlearn.compiler.tracing.traced_field import TracedField


@pytest.mark.parametrize("seed", range(10))
def test_a_random_case_is_right_or_refused(seed):
    assert random_cases.outcome(seed) in ("agrees", "refused")


def first_seed(wanted):
    return next(seed for seed in range(10_000) if wanted(random_cases.Case(seed)))


def test_the_cases_would_catch_a_stale_kernel(monkeypatch):
    seed = first_seed(lambda c: (c.names, c.route, c.edit) == (["rate"], "list", "gain"))
    monkeypatch.setattr(TracedField, "holds", lambda *_: True)
    assert "after the edit, differs from torchdiffeq's cost" in random_cases.outcome(seed)


def test_the_cases_would_catch_a_wrong_rule(monkeypatch):
    seed = first_seed(lambda case: (case.names, case.supervisor) == (["rate"], "forward"))
    monkeypatch.setattr(dl.Drive, "unheld", lambda self, x: 1.01 * x)
    assert "differs from the loop's rule" in random_cases.outcome(seed)
