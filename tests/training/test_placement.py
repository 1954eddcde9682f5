"""On a device that is not the CPU, training gives the CPU's results.

The tests on a GPU skip without one. That on stand_in_device.py runs anywhere.
"""

import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torch.utils import backend_registration

import dynlearn as dl

SHORT = "--data.duration 0.16 --data.settle 0.05"
CASES = [
    f"mismatch_lag {SHORT} --ensemble.size 2 --model.optimizer Adam --model.clip 0.01",
    f"linear_lag {SHORT} --supervisor trace --model.learn_start true --model.readout [1,1]",
]
RULES = "centred", "random", "relay", "perturbation", "gradient"
GPU_CASES = [
    *CASES,
    *(f"linear_lag {SHORT} --supervisor {rule}" for rule in RULES),
    f"spring_lag {SHORT} --supervisor echo",
    "lif_target --ensemble.size 3",
    "gate_xor",
    "gait",
    "kuramoto_sync",
    "stiff_kinetics",
    "elastic_allostery",
    "drifting_lag",
    "self_repair",
]
on_a_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="There is no GPU.")


def compared(device, cases):
    command = [sys.executable, Path(__file__).parents[1] / "on_accelerator.py", device, *cases]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300, check=False)
    assert done.returncode == 0, done.stderr
    return done.stdout.splitlines()


@pytest.mark.slow
@pytest.mark.skipif(
    not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"),
    reason="This torch cannot add a device from Python.",
)
def test_a_fused_config_falls_back_with_one_warning_and_trains_as_on_the_cpu():
    warning, *results = compared("stand-in", CASES)
    assert warning.startswith("warning: Linear runs on torchdiffeq") and "CPU" in warning
    assert results == [f"same: {case}" for case in CASES]


@pytest.mark.slow
@on_a_gpu
@pytest.mark.parametrize("case", GPU_CASES)
def test_an_experiment_trains_on_a_gpu_as_on_the_cpu(case):
    assert compared("gpu", [case])[-1] == f"same: {case}"


def fitted(device, **settings):
    torch.manual_seed(0)
    system = dl.Linear(4, leak=3.0).double().to(device)
    trial = dl.Trial(1.0, [dl.Force(0, dl.Sine(5.0, 2.0))], dl.Target(3, dl.Sine(0.3, 2.0)))
    return dl.fit(system, trial, steps=4, progress=False, **settings), trial


@pytest.mark.slow
@on_a_gpu
@pytest.mark.filterwarnings("ignore::dynlearn.FallbackWarning")
@pytest.mark.parametrize(
    "settings",
    [{"supervisor": "forward"}, {"supervisor": "probe", "lr": 0.01}, {"lr": 0.05, "dt": 0.1}],
)
def test_fit_leaves_a_system_on_its_gpu_with_the_cpus_choices(settings, tmp_path):
    (found, trial), (wanted, _) = (fitted(device, **settings) for device in ("cuda", "cpu"))
    assert found.system.weight.is_cuda
    assert found.settings["lr"] == wanted.settings["lr"]
    torch.testing.assert_close(found.system.weight.cpu(), wanted.system.weight, rtol=1e-5, atol=0)
    found.save(tmp_path / "saved.ckpt")
    loaded = dl.load(tmp_path / "saved.ckpt", system=dl.Linear(4, leak=3.0))
    for each in (found, loaded):
        torch.testing.assert_close(each.run(trial).states.cpu(), wanted.run(trial).states)
