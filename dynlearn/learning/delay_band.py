"""Whether a run stayed within the band of a system's delay lines, judged by its own past."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from dynlearn._calls import same_random_state
from dynlearn.compiler.tracing.private import TRACE_LOCK, nested_autograd
from dynlearn.errors import OutOfBandError
from dynlearn.systems import System
from dynlearn.systems.delays import DelayLine

_TOLERANCE = 0.05  # of the delayed signal's RMS
_MOST_SIGNALS = 64  # of a batch's items times its nodes


def delay_lines(system: System) -> list[DelayLine]:
    return [part for part in system._modules.values() if isinstance(part, DelayLine)]


def needs_shorter_step(system: System, dt: float) -> bool:
    """Whether a run that is out of band may owe that to a step which a line's own modes outrun."""
    return any(dt >= _longest_step(line) for line in delay_lines(system))


def _longest_step(line: DelayLine) -> float:
    """About one over the line's fastest rate."""
    return line.span / (2 * line.order)


def require_in_band(
    system: System, lines: Sequence[DelayLine], times: Tensor, states: Tensor
) -> None:
    """Compare what each line gave with the run's true past, on the nodes whose past is read."""
    for line in lines:
        nodes, states = _read_nodes(system, line, states), states.detach()
        items = max(1, _MOST_SIGNALS // max(1, len(nodes)))
        nodes = nodes[:: -(-len(nodes) // _MOST_SIGNALS) or 1]
        kept = line.states(states[:, :items])[..., nodes].double().cpu().numpy()
        present = states[:, :items, line.source * line.nodes + nodes].double().cpu().numpy()
        delays = line.delay.detach().flatten()
        for delay in {float(delays.min()), float(delays.median()), float(delays.max())}:
            weights = line.weights(delays.new_tensor([delay])).double().cpu().numpy()[:, 0]
            given = np.einsum("k,tbkn->tbn", weights, kept)
            error = _error(times.numpy(), given, present, delay, line.span / line.order)
            if error > _TOLERANCE:
                cause = _cause(line, float(times.diff().max()))
                off = f"{error:.0%}" if error <= 1 else "over 100%"
                raise OutOfBandError(
                    f"A delay of {delay:.3g} is {off} off on this run, since {cause}."
                )


def _cause(line: DelayLine, step: float) -> str:
    longest = _longest_step(line)
    band = (
        f"a line of order {line.order} follows angular frequencies only up to about "
        f"{max(line.order - 2, 1) / line.span:.3g}, and delays up to {line.span:.3g}. Raise its "
        "order to at least 2 more than its span times the run's highest frequency, and further if "
        "the signal has sharp edges"
    )
    if step < longest:
        return band
    return f"its line needs a step below {longest:.2g}; lower dt. Also, {band}"


def _read_nodes(system: System, line: DelayLine, states: Tensor) -> Tensor:
    """The nodes whose past enters the rate of a variable that is no past value itself."""
    x = states[:: max(1, len(states) // 8), 0].detach()
    weights = 1 + torch.arange(x.shape[-1]).to(x).sin() / 2
    line.states(weights).zero_()
    with TRACE_LOCK, torch.inference_mode(False), same_random_state(), nested_autograd():
        pull = torch.func.vjp(lambda x: system(x.new_ones(()), x), x.clone())[1]
        slopes = pull(weights.clone().expand_as(x))[0]
    return line.states(slopes).flatten(0, 1).any(0).nonzero().flatten()


@np.errstate(over="ignore", invalid="ignore")  # of a run that is about to diverge
def _error(
    times: np.ndarray, given: np.ndarray, present: np.ndarray, delay: float, width: float
) -> float:
    """The largest relative RMS error among the signals, once both are averaged over `width`.

    A line rings at a sharp edge, and that hardly moves a state that integrates it.
    """
    from scipy.ndimage import gaussian_filter1d

    even = np.linspace(times[0], times[-1], min(2 * len(times), 20_000))
    worst, sigma = 0.0, min(width / 2 / (even[1] - even[0]), 200)
    pairs = (each.reshape(len(times), -1).T for each in (given, present))
    for found, own in zip(*pairs, strict=True):
        true = np.interp(even - delay, times, own, left=found[0])
        size = np.sqrt(np.mean(gaussian_filter1d(true, sigma) ** 2))
        error = np.sqrt(
            np.mean(gaussian_filter1d(np.interp(even, times, found) - true, sigma) ** 2)
        )
        share = error / max(size, np.sqrt(np.mean(own**2)) / 10, 1e-300)
        worst = max(worst, np.nan_to_num(share, nan=np.inf))
    return worst
