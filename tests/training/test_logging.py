"""What `fit` computes in its own way, for speed, against the plain way."""

import numpy as np
import pytest

import dynlearn as dl
from dynlearn.learning.alignment import edge_groups
from dynlearn.learning.scores import against_target
from dynlearn.training.history import History, summarise
from dynlearn.training.members import Members
from dynlearn.training.monitor import AlignmentMonitor


@pytest.mark.parametrize("count", [1, 2, 7])
def test_an_ensembles_summary_has_numpys_quantiles_of_the_finite_values(count):
    values = np.random.default_rng(0).normal(size=count).tolist()
    wanted = dict(zip(("x", "x_q10", "x_q90"), np.quantile(values, [0.5, 0.1, 0.9]), strict=True))
    assert summarise({"x": [np.nan, *values]}) == pytest.approx(wanted, rel=1e-12)


def test_each_members_logged_alignment_is_what_the_public_function_gives():
    systems = [dl.LIF(4, dl.Dense(reciprocal=True), seed=seed) for seed in range(3)]
    for system in systems:
        system.constrain("weight", lower=0.0, upper=0.2)
    ensemble, solver = dl.Ensemble(systems), dl.Solver("heun", 0.1)
    trial = dl.Trial(1.0, [dl.Force(0, dl.Sine(5.0))], dl.Target(3, 0.3), 0.1)
    monitor = AlignmentMonitor(Members(ensemble), solver, History(3))
    update = monitor.rows(dl.ForwardSupervisor()(ensemble, trial, solver).update)
    logged = monitor.measure(monitor.reference([trial], [0, 2]), update)
    assert all(np.isnan(row[1]) for row in logged.values())
    for k in (0, 2):
        rules = dl.ForwardSupervisor(), dl.GradientSupervisor()
        updates = [rule(systems[k], trial, solver).update for rule in rules]
        wanted = dl.alignment(systems[k], *updates, edge_groups(systems[k], trial))
        assert "weight/hidden" in wanted and len(logged) == 2 * len(wanted) + 2
        assert logged["par/inner"][k] == pytest.approx(wanted["all"].inner)
        for group, found in wanted.items():
            assert logged[f"alignment/{group}"][k] == pytest.approx(found.cosine, nan_ok=True)
            assert logged[f"norm_ratio/{group}"][k] == pytest.approx(found.ratio, nan_ok=True)


def test_a_score_follows_a_target_that_changes_between_validations():
    level, system, solver = [1.0], dl.Linear(2, seed=0), dl.Solver("euler", 0.5)
    for signal in (lambda t: level[0] + 0 * t), dl.Sine():
        trial = dl.Trial(1.0, target=dl.Target(1, signal))
        against_target(trial, dl.simulate(system, trial, solver))[1].zero_()
        level[0] += 1
        run = dl.simulate(system, trial, solver)
        assert against_target(trial, run)[1].flatten().equal(signal(run.times))
