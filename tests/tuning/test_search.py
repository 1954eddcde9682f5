"""The search for a rate, on costs that are known functions of the rate."""

import math

import pytest

from dynlearn.tuning.search import Candidate, rates_around, search

RATES = (0.01, 0.03, 0.1, 0.3)


def ranked(cost, rules=("a",), lengths=(1,), widen=False, **options):
    """Search with `cost(rule, lr, length)`, and return each candidate's rule, rate and length."""

    def trial_runs(candidates):
        for each in candidates:
            each.cost = cost(each.rule, each.lr, each.length)

    candidates = [Candidate(rule, {"lr": lr}) for rule in rules for lr in RATES]
    found = search(candidates, trial_runs, lengths, widen, **options)
    return [(each.rule, each.lr, each.length) for each in found]


@pytest.mark.parametrize(
    ("best", "widen", "found", "runs"),
    [(0.1, True, 0.1, 4), (1.0, True, 1.0, 6), (1e-9, True, 0.0009, 6), (1.0, False, 0.3, 4)],
)
def test_up_to_two_further_rates_are_tried_where_the_best_lies_at_an_end(best, widen, found, runs):
    tried = ranked(lambda rule, lr, length: abs(math.log(lr / best)), widen=widen)
    assert (tried[0][1], len(tried)) == (found, runs)


def test_a_longer_run_overrules_a_short_one_that_favoured_a_high_rate():
    def cost(rule, lr, length):
        return 1 - lr if length == 1 else 10 + abs(lr - 0.03)

    assert ranked(cost, lengths=(1, 5)) == [
        ("a", 0.03, 5),
        ("a", 0.1, 5),
        ("a", 0.3, 5),
        ("a", 0.01, 1),
    ]


def test_only_the_best_three_rules_run_longer():
    tried = ranked(lambda rule, lr, length: "dcba".index(rule) + 1 - lr, "abcd", (1, 5))
    assert {rule for rule, _, length in tried if length == 5} == {"b", "c", "d"}


@pytest.mark.parametrize(("solved", "winner"), [(0.0, "complex"), (1e-4, "simple")])
def test_among_rules_that_solve_the_task_the_first_wins(solved, winner):
    costs = {"simple": 1e-5, "complex": 1e-9}
    assert ranked(lambda rule, *_: costs[rule], [*costs], solved=solved)[0][0] == winner


def test_if_every_run_diverges_the_lowest_rate_comes_first():
    assert ranked(lambda *_: math.inf)[0][1] == 0.01


def test_the_first_to_meet_the_goal_wins_whatever_its_cost():
    def trial_runs(candidates):
        for each, goal_step in zip(candidates, (None, 30, 20, None), strict=True):
            each.cost, each.goal_step = each.lr, goal_step

    found = search([Candidate("a", {"lr": lr}) for lr in RATES], trial_runs, [1], widen=False)
    assert [each.lr for each in found] == [0.1, 0.03, 0.01, 0.3]


def test_the_rates_around_a_stated_one_are_those_of_the_manual():
    def tried(**settings):
        return [(each.get("optimizer"), each["lr"]) for each in rates_around(settings)]

    adam = [("Adam", 0.001), ("Adam", 0.01)]
    assert tried(lr=2.0) == [(None, lr) for lr in (0.06, 0.6, 2.0, 6.0)] + adam
    assert tried(lr=2.0, optimizer="RMSprop") == [("RMSprop", lr) for lr in (0.2, 0.6, 2.0, 6.0)]
