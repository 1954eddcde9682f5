"""A system inside a larger torch model."""

import copy

import numpy as np
import pytest
import torch
from numpy_device import Tanh, TanhDevice
from scipy.signal import lsim
from torch import nn

import dynlearn as dl

SOLVER = dl.Solver("heun", 0.1, fused=True)


def inputs(*shape, seed=0):
    return torch.tensor(np.random.default_rng(seed).normal(size=shape), requires_grad=True)


def smooth(batch=2):
    t = 0.2 * torch.arange(40.0, dtype=torch.float64)[:, None]
    return torch.stack([torch.sin(0.7 * t + k) for k in range(batch)]).requires_grad_()


def slopes(layer, x):
    loss = ((layer(x) - 0.3 * x.detach().roll(3, 1)) ** 2).mean()
    return [g.flatten() for g in torch.autograd.grad(loss, [x, *layer.parameters()])]


def test_its_output_is_the_systems_response_to_the_samples():
    system, x = dl.Linear(3, seed=0), inputs(2, 9, 1)
    matrix = system.weight.detach().numpy() - 3 * np.eye(3)
    found = dl.Layer(system, 0, [2, 0], 0.5)(x).detach().numpy()
    for row, played in zip(found, x.detach().numpy(), strict=True):
        model = matrix, np.eye(3)[:, :1], np.eye(3)[[2, 0]], np.zeros((2, 1))
        assert row == pytest.approx(lsim(model, played, 0.5 * np.arange(9))[1], abs=3e-3)


@pytest.mark.parametrize(
    ("system", "solver"),
    [
        (Tanh(3), None),
        pytest.param(dl.Springs(3, seed=0), SOLVER, marks=pytest.mark.slow),
        pytest.param(Tanh(3), dl.Solver("ros2", 0.25), marks=pytest.mark.slow),
    ],
    ids=["masked", "reciprocal", "torchdiffeq"],
)
def test_with_the_gradient_it_passes_gradcheck(system, solver):
    layer, x = dl.Layer(system, [0, 1], [2], 0.25, solver=solver), inputs(2, 4, 2)
    ((name, w),) = layer.named_parameters()
    assert torch.autograd.gradcheck(lambda x, _: layer(x), (x, w))

    def swapped(w):
        return torch.func.functional_call(layer, {name: w}, x.detach())

    assert torch.autograd.gradcheck(swapped, (1.5 * w.detach()).requires_grad_())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rule", "passes", "least"),
    [
        ("echo", 1, 0.99),
        ("forward", 1, 0.9),
        ("trace", 1, 0.8),
        (dl.TraceSupervisor(online=True), 1, 0.8),
        (dl.RelaySupervisor(4.0, 40), 1, 0.98),
        (dl.RelaySupervisor(4.0, 20, "rc"), 1, 0.9),
        ("probe", 80, 0.95),
        ("perturbation", 400, 0.5),
    ],
    ids=str,
)
def test_each_rule_gives_a_gradient_for_the_parameters_and_the_input(rule, passes, least):
    system, x = dl.RCCircuit(3, leak=1.0, seed=0), smooth()
    period = 4.0 if rule == "forward" else 0.2  # which needs a slow input
    wanted = slopes(dl.Layer(system, 0, 2, period, solver=SOLVER), x)
    layer = dl.Layer(system, 0, 2, period, rule, solver=SOLVER)
    each = [slopes(layer, x) for _ in range(passes)][passes // 2 :]
    for found, exact in zip(zip(*each, strict=True), wanted, strict=True):
        mean = torch.stack(found).mean(0)
        assert torch.cosine_similarity(mean, exact, 0) > least
        assert 0.3 < mean.norm() / exact.norm() < 2


def test_on_a_device_the_backward_pass_repeats_no_run():
    device, x = TanhDevice(), smooth(3)
    found = slopes(dl.Layer(Tanh(), 0, 4, 0.2, solver=SOLVER, device=device), x)
    for each, wanted in zip(
        found, slopes(dl.Layer(Tanh(), 0, 4, 0.2, solver=SOLVER), x), strict=True
    ):
        assert each.allclose(wanted)
    assert device.runs == 3


def test_a_float32_model_trains_through_it_and_any_optimizer_keeps_the_constraints():
    torch.manual_seed(0)
    system = dl.RCCircuit(3, leak=1.0, bounds={"conductance": (0.5, 1.2)}, seed=0)
    system.freeze("conductance", torch.tensor([[0, 1, 0], [0, 0, 0], [0, 0, 0]]))
    before = system.conductance.detach().clone()
    model = nn.Sequential(
        nn.Linear(1, 1), dl.Layer(system, 0, 2, 0.2, solver=SOLVER), nn.Linear(1, 1)
    )
    optimizer, x, losses = torch.optim.AdamW(model.parameters(), 0.1), smooth().detach().float(), []
    for _ in range(40):
        optimizer.zero_grad()
        losses.append(((model(x) - 0.3 * x.roll(3, 1)) ** 2).mean())
        losses[-1].backward()
        optimizer.step()
    w, fixed = system.conductance, ~system.constraints.get("conductance").mask
    assert losses[-1] < 0.4 * losses[0] and losses[0].dtype == torch.float32
    assert w.equal(w.T) and w[fixed].equal(before[fixed]) and not w.equal(before)
    assert w[~fixed].min() >= 0.5 and w.max() <= 1.2


def test_its_state_dict_has_the_supervisors_memory():
    layers = [dl.Layer(Tanh(seed=k), 0, 4, 0.2, "probe", solver=SOLVER) for k in range(2)]
    slopes(layers[0], smooth())
    layers[1].load_state_dict(copy.deepcopy(layers[0].state_dict()))
    assert slopes(layers[0], smooth())[1].equal(slopes(layers[1], smooth())[1])


@pytest.mark.parametrize("x", [torch.ones(5, 1), torch.ones(2, 1, 1), torch.ones(2, 5, 3)])
def test_an_input_of_another_shape_is_refused(x):
    with pytest.raises(dl.InputError, match=r"\(batch, samples, 1\)"):
        dl.Layer(Tanh(), 0, 4, 0.2)(x)


def test_the_backward_pass_follows_the_noise_that_the_forward_pass_had():
    def loss(shift):
        system = dl.imperfect(dl.Linear(3, seed=0), [dl.DynamicsNoise(0.5)], seed=0)
        system.weight.data[2, 0] += shift
        found = dl.Layer(system, 0, 2, 0.2, solver=SOLVER)(0 * smooth().detach()).square().mean()
        return found, system.weight

    slope = torch.autograd.grad(*loss(0.0))[0][2, 0]
    assert slope.item() == pytest.approx((loss(1e-5)[0] - loss(-1e-5)[0]).item() / 2e-5, rel=0.05)


@pytest.mark.slow
def test_its_default_step_resolves_a_delay_line():
    system, x = dl.DelayedNetwork(3, seed=0), smooth().detach()
    fine = dl.Layer(system, 0, 2, 0.5, solver=dl.Solver("rk4", 0.01, True))(x)
    assert (dl.Layer(system, 0, 2, 0.5)(x) - fine).norm() < 0.01 * fine.norm()


def test_a_layer_with_another_rule_takes_its_state_dict():
    state = {
        name: value.clone() for name, value in dl.Layer(Tanh(), 0, 4, 0.2).state_dict().items()
    }
    (layer := dl.Layer(Tanh(seed=1), 0, 4, 0.2, "probe")).load_state_dict(state)
    assert layer.system.weight.equal(Tanh().weight) and layer.supervisor.kernels is None
