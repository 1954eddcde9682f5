"""On a device that is not the CPU, `fit` gives the CPU's results. See stand_in_device.py."""

import subprocess
import sys
from pathlib import Path

import pytest
from torch.utils import backend_registration

SHORT = "--data.duration 0.16 --data.settle 0.05"
CASES = [
    f"mismatch_lag {SHORT} --ensemble.size 2 --model.optimizer Adam --model.clip 0.01",
    f"linear_lag {SHORT} --supervisor trace --model.learn_start true --model.readout [1,1]",
]


@pytest.mark.slow
@pytest.mark.skipif(
    not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"),
    reason="This torch cannot add a device from Python.",
)
def test_a_fused_config_falls_back_with_one_warning_and_trains_as_on_the_cpu():
    command = [sys.executable, Path(__file__).parents[1] / "on_stand_in.py", *CASES]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300, check=False)
    assert done.returncode == 0, done.stderr
    warning, *results = done.stdout.splitlines()
    assert warning.startswith("warning: Linear runs on torchdiffeq") and "CPU" in warning
    assert results == [f"same: {case}" for case in CASES]
