"""Alignment of an update with the descent direction."""

import math

import pytest
import torch
from cases import build, expected, flat, trial, uniform

import dynlearn as dl


def measures(ours, exact):
    ours, exact = ours.flatten(), exact.flatten()
    cosine = torch.cosine_similarity(ours, exact, dim=0)
    return pytest.approx([float(cosine), float(ours @ exact), float(ours.norm() / exact.norm())])


def test_alignment_is_reported_overall_by_parameter_and_by_group():
    system = build("lif")
    ours, exact = expected("lif", "nudge_update"), expected("lif", "gradient_update")
    found = dl.alignment(system, ours, exact, dl.edge_groups(system, trial("lif")))
    assert found.keys() == {"all", "weight", "beta", "leak", "weight/output", "weight/hidden"}
    assert list(found["all"]) == measures(flat(ours), flat(exact))
    assert list(found["beta"]) == measures(ours["beta"], exact["beta"])
    assert list(found["weight/output"]) == measures(ours["weight"][3], exact["weight"][3])
    assert list(found["weight/hidden"]) == measures(ours["weight"][:3], exact["weight"][:3])


def test_groups_follow_an_edge_list_even_where_couplings_are_zero():
    system = dl.Kuramoto(4, dl.EdgeList([(0, 1), (1, 3), (3, 2), (2, 3)]), weight=0.0)
    _, direct = dl.edge_groups(system, trial("kuramoto"))["weight/output"]
    assert direct.tolist() == [False, True, False, True]


def test_entries_pressed_against_a_bound_are_left_out():
    system = dl.LIF(4, leak=[0.0, 0.0, 1.0, 1.0], tunable=["leak"])
    ours, exact = torch.tensor([[-9.0, 1, -2, 3], [9, 2, -1, 1]], dtype=torch.float64)
    found = dl.alignment(system, {"leak": ours}, {"leak": exact})
    assert list(found["all"]) == measures(ours[1:], exact[1:])


def test_a_reciprocal_edge_counts_once():
    system = dl.Linear(4, dl.Dense(reciprocal=True, self_loops=True))
    ours, exact = (m + m.T for m in uniform(2, 4, 4) - 0.5)
    found = dl.alignment(system, {"weight": ours}, {"weight": exact})
    assert list(found["all"]) == measures(ours.triu(), exact.triu())


@pytest.mark.parametrize("size", [1e200, math.inf, math.nan, 0.0])
def test_a_gradient_that_overflowed_or_vanished_has_no_cosine(size):
    ours = uniform(4, 4)
    found = dl.alignment(build("linear"), {"weight": ours}, {"weight": size * ours})["all"]
    assert math.isnan(found.cosine) and math.isnan(found.ratio)
