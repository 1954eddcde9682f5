"""A job that cannot fit under the process's own cap is refused before it starts."""

import psutil
import pytest
import torch
from commands import Child, needs_fork

import dynlearn as dl

pytestmark = needs_fork
JOBS = {
    "run": lambda n: dl.simulate(dl.Linear(10), dl.Trial(0.1 * n, start=torch.zeros(2000, 10))),
    "ensemble": lambda n: dl.Ensemble([dl.Linear(300)] * n),
    "ensemble of small systems": lambda n: dl.Ensemble([dl.Linear(2)] * 50 * n),
}


@pytest.mark.parametrize(("limit", "used"), [("RLIMIT_AS", "vms"), ("RLIMIT_DATA", "data")])
@pytest.mark.parametrize("job", JOBS)
def test_under_ulimit_a_small_job_runs_and_a_large_one_is_refused(job, limit, used):
    def attempt():
        process = psutil.Process()
        cap = getattr(process.memory_info(), used) + 500 * 10**6
        process.rlimit(getattr(psutil, limit), (cap, cap))
        JOBS[job](2)
        with pytest.raises(dl.TooLargeError) as refusal:
            JOBS[job](2000)
        return str(refusal.value)

    assert 0.3 <= float(Child(attempt).result().split(" GB and ")[1].split()[0]) <= 0.5
