"""The paper's two claims about the wiring that learning leaves behind, made measurable."""

from dynlearn.systems import LIF
from dynlearn.systems.graphs import DenseGraph
from dynlearn.tasks import AudioMNISTDataModule, Bands, Waypoints
from dynlearn.training.trained import Trained

CLAIMS = {
    "input_edge_lost": "the edge from input to output is under half the median strength",
    "inhibition_back": "the edge from output to input is inhibitory, and above the median strength",
    "both": "both of these hold",
    "coupled_to_375_hz": "the 375 Hz input has the strongest edges to the outputs",
}


def wiring_claims(network: Trained) -> dict[str, dict[str, bool]]:
    """Whether each claim that bears on this network holds, "before" and "after" training."""
    system = network.system
    if not isinstance(system, LIF) or not isinstance(system.graph, DenseGraph):
        return {}
    if 0 not in network.snapshot_steps():
        return {}
    before, after = (_claims(network, each) for each in (network.snapshot(0), system))  # type: ignore[arg-type]
    return {name: {"before": before[name], "after": after[name]} for name in after}


def _claims(network: Trained, system: LIF) -> dict[str, bool]:
    task, weight = network.task, system.weight.detach()
    outputs = list(task.outputs().values())
    if isinstance(task, Waypoints):
        typical = weight[weight != 0].abs().median()
        lost = bool(weight[outputs[0], task.input].abs() < typical / 2)
        back = bool(weight[task.input, outputs[0]] < -typical)
        return {"input_edge_lost": lost, "inhibition_back": back, "both": lost and back}
    if isinstance(task, AudioMNISTDataModule) and isinstance(task.features, Bands):
        bands = list(task.features.frequencies)
        strongest = int(weight[outputs, : len(bands)].abs().sum(0).argmax())
        return {"coupled_to_375_hz": bands[strongest] == 375} if 375 in bands else {}
    return {}
