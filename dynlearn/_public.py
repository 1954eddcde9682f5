"""The names that `dynlearn` offers. Importing this imports torch."""

from dynlearn.costs import L2, Cost, CrossEntropy, PhaseError, Regulariser, SquaredError
from dynlearn.errors import (
    DivergenceError,
    DynlearnError,
    EndOfStreamError,
    FallbackWarning,
    InputError,
    MissingDataError,
    TooLargeError,
)
from dynlearn.learning.alignment import Alignment, alignment, edge_groups
from dynlearn.learning.contrast import Contrast
from dynlearn.learning.device import Device, DeviceTrial, measure
from dynlearn.learning.drive import Drive, FreeFlow, ScoredFlow
from dynlearn.learning.exact import exact_gradient
from dynlearn.learning.gridded import GriddedTrial, Needs
from dynlearn.learning.jacobian import LocalJacobian
from dynlearn.learning.linearisation import Linearisation, slowest_decay
from dynlearn.learning.local_rule import local_rule
from dynlearn.learning.optimizer import ContrastiveOptimizer
from dynlearn.learning.phases import FrequencyError, RelativePhaseError
from dynlearn.learning.simulate import Run, simulate
from dynlearn.learning.streams.events import Cut, Event, NewTarget
from dynlearn.learning.streams.gridded import GriddedStretch
from dynlearn.learning.streams.run import ContinuousRun, LearningSpeedWarning
from dynlearn.learning.streams.stream import Stream
from dynlearn.learning.streams.stretch import Stretch
from dynlearn.learning.supervisor import Supervisor
from dynlearn.readouts import Reading, Readout
from dynlearn.signals import Pulse, Sampled, Signal, Sine, Triangle
from dynlearn.solvers import Solver
from dynlearn.solvers.flow import Flow, FunctionOfTime, Inputs, Series, Solution
from dynlearn.solvers.plan import Plan
from dynlearn.solvers.schemes import Scheme
from dynlearn.streamed import Streamed
from dynlearn.supervisors.echo import EchoSupervisor
from dynlearn.supervisors.forward import ForwardSupervisor
from dynlearn.supervisors.gradient import GradientSupervisor
from dynlearn.supervisors.perturbation import PerturbationSupervisor
from dynlearn.supervisors.relay import RelaySupervisor
from dynlearn.supervisors.trace import TraceSupervisor
from dynlearn.systems import (
    LIF,
    Ensemble,
    Kuramoto,
    Layered,
    Linear,
    LotkaVolterra,
    MichaelisMenten,
    RCCircuit,
    SpringNetwork,
    Springs,
    System,
)
from dynlearn.systems.delays import DelayedNetwork, DelayLine
from dynlearn.systems.draws import Normal, Uniform
from dynlearn.systems.exchange import edge_values, to_networkx
from dynlearn.systems.imperfections import (
    Drift,
    DynamicsNoise,
    Imperfection,
    MeasurementNoise,
    Mismatch,
    Quantised,
    UpdateBias,
    ideal,
    imperfect,
)
from dynlearn.systems.models.oscillators import FitzHughNagumo, StuartLandau
from dynlearn.systems.models.robertson import Robertson
from dynlearn.systems.models.tanks import CascadedTanks
from dynlearn.systems.state import Layout, Variables
from dynlearn.systems.topologies import Dense, EdgeList, Masked, Planar, Topology, Triangular
from dynlearn.systems.wrapped import Wrapped
from dynlearn.trial import Force, Hold, Target, Trial

__all__ = [
    "L2",
    "LIF",
    "Alignment",
    "CascadedTanks",
    "ContinuousRun",
    "Contrast",
    "ContrastiveOptimizer",
    "Cost",
    "CrossEntropy",
    "Cut",
    "DelayLine",
    "DelayedNetwork",
    "Dense",
    "Device",
    "DeviceTrial",
    "DivergenceError",
    "Drift",
    "Drive",
    "DynamicsNoise",
    "DynlearnError",
    "EchoSupervisor",
    "EdgeList",
    "EndOfStreamError",
    "Ensemble",
    "Event",
    "FallbackWarning",
    "FitzHughNagumo",
    "Flow",
    "Force",
    "ForwardSupervisor",
    "FreeFlow",
    "FrequencyError",
    "FunctionOfTime",
    "GradientSupervisor",
    "GriddedStretch",
    "GriddedTrial",
    "Hold",
    "Imperfection",
    "InputError",
    "Inputs",
    "Kuramoto",
    "Layered",
    "Layout",
    "LearningSpeedWarning",
    "Linear",
    "Linearisation",
    "LocalJacobian",
    "LotkaVolterra",
    "Masked",
    "MeasurementNoise",
    "MichaelisMenten",
    "Mismatch",
    "MissingDataError",
    "Needs",
    "NewTarget",
    "Normal",
    "PerturbationSupervisor",
    "PhaseError",
    "Plan",
    "Planar",
    "Pulse",
    "Quantised",
    "RCCircuit",
    "Reading",
    "Readout",
    "Regulariser",
    "RelativePhaseError",
    "RelaySupervisor",
    "Robertson",
    "Run",
    "Sampled",
    "Scheme",
    "ScoredFlow",
    "Series",
    "Signal",
    "Sine",
    "Solution",
    "Solver",
    "SpringNetwork",
    "Springs",
    "SquaredError",
    "Stream",
    "Streamed",
    "Stretch",
    "StuartLandau",
    "Supervisor",
    "System",
    "Target",
    "TooLargeError",
    "Topology",
    "TraceSupervisor",
    "Trial",
    "Triangle",
    "Triangular",
    "Uniform",
    "UpdateBias",
    "Variables",
    "Wrapped",
    "alignment",
    "edge_groups",
    "edge_values",
    "exact_gradient",
    "ideal",
    "imperfect",
    "local_rule",
    "measure",
    "simulate",
    "slowest_decay",
    "to_networkx",
]
