# The names that `dynlearn` offers. Each is imported from here when it is first used.

from . import (
    analysis as analysis,
    costs as costs,
    datasets as datasets,
    errors as errors,
    plot as plot,
    runs as runs,
    signals as signals,
    solvers as solvers,
    systems as systems,
    tasks as tasks,
    training as training,
)
from .costs import (
    L2 as L2,
    Cost as Cost,
    CrossEntropy as CrossEntropy,
    PhaseError as PhaseError,
    Regulariser as Regulariser,
    SquaredError as SquaredError,
)
from .errors import (
    DivergenceError as DivergenceError,
    DynlearnError as DynlearnError,
    EndOfStreamError as EndOfStreamError,
    FallbackWarning as FallbackWarning,
    InputError as InputError,
    MissingDataError as MissingDataError,
    NoSteadyStateError as NoSteadyStateError,
    TooLargeError as TooLargeError,
)
from .export import Exported as Exported
from .layer import Layer as Layer
from .learning.adjoint import StepAdjoint as StepAdjoint
from .learning.alignment import (
    Alignment as Alignment,
    alignment as alignment,
    edge_groups as edge_groups,
)
from .learning.contrast import Contrast as Contrast
from .learning.device import (
    Device as Device,
    DeviceTrial as DeviceTrial,
    measure as measure,
    observed_drive as observed_drive,
)
from .learning.drive import (
    Drive as Drive,
    FreeFlow as FreeFlow,
    Port as Port,
    ScoredFlow as ScoredFlow,
)
from .learning.exact import exact_gradient as exact_gradient
from .learning.exported import to_networkx as to_networkx
from .learning.gridded import GriddedTrial as GriddedTrial, Needs as Needs
from .learning.jacobian import LocalJacobian as LocalJacobian
from .learning.linearisation import Linearisation as Linearisation, slowest_decay as slowest_decay
from .learning.local_rule import local_rule as local_rule, rule_on as rule_on
from .learning.optimizer import ContrastiveOptimizer as ContrastiveOptimizer
from .learning.phases import (
    FrequencyError as FrequencyError,
    RelativePhaseError as RelativePhaseError,
)
from .learning.simulate import Run as Run, simulate as simulate
from .learning.streams.events import Cut as Cut, Event as Event, NewTarget as NewTarget
from .learning.streams.gridded import GriddedStretch as GriddedStretch
from .learning.streams.run import (
    ContinuousRun as ContinuousRun,
    LearningSpeedWarning as LearningSpeedWarning,
)
from .learning.streams.stream import Stream as Stream
from .learning.streams.stretch import Stretch as Stretch
from .learning.supervisor import Supervisor as Supervisor
from .readouts import Difference as Difference, Reading as Reading, Readout as Readout
from .runs.checking import check as check
from .runs.comparing_objects import compare as compare
from .runs.fitting import fit as fit
from .runs.loading import load as load
from .signals import (
    Pulse as Pulse,
    Sampled as Sampled,
    Signal as Signal,
    Sine as Sine,
    Triangle as Triangle,
)
from .solvers import Solver as Solver
from .solvers.flow import (
    Flow as Flow,
    FunctionOfTime as FunctionOfTime,
    Inputs as Inputs,
    Series as Series,
    Solution as Solution,
)
from .solvers.plan import Plan as Plan
from .solvers.schemes import Scheme as Scheme
from .streamed import Streamed as Streamed
from .supervisors.echo import EchoSupervisor as EchoSupervisor
from .supervisors.forward import ForwardSupervisor as ForwardSupervisor
from .supervisors.gradient import GradientSupervisor as GradientSupervisor
from .supervisors.perturbation import PerturbationSupervisor as PerturbationSupervisor
from .supervisors.probe import ProbeSupervisor as ProbeSupervisor
from .supervisors.relay import RelaySupervisor as RelaySupervisor
from .supervisors.trace import TraceSupervisor as TraceSupervisor
from .systems import (
    LIF as LIF,
    Circuit as Circuit,
    Ensemble as Ensemble,
    Kuramoto as Kuramoto,
    Layered as Layered,
    Linear as Linear,
    LotkaVolterra as LotkaVolterra,
    MichaelisMenten as MichaelisMenten,
    RCCircuit as RCCircuit,
    SpringNetwork as SpringNetwork,
    Springs as Springs,
    System as System,
)
from .systems.delays import DelayedNetwork as DelayedNetwork, DelayLine as DelayLine
from .systems.draws import (
    FanIn as FanIn,
    LogNormal as LogNormal,
    Normal as Normal,
    Uniform as Uniform,
)
from .systems.exchange import edge_values as edge_values
from .systems.imperfections import (
    Drift as Drift,
    DynamicsNoise as DynamicsNoise,
    Imperfection as Imperfection,
    MeasurementNoise as MeasurementNoise,
    Mismatch as Mismatch,
    Quantised as Quantised,
    UpdateBias as UpdateBias,
    ideal as ideal,
    imperfect as imperfect,
)
from .systems.models.elements import Diode as Diode, Element as Element, Transistor as Transistor
from .systems.models.oscillators import (
    FitzHughNagumo as FitzHughNagumo,
    StuartLandau as StuartLandau,
)
from .systems.models.robertson import Robertson as Robertson
from .systems.models.tanks import CascadedTanks as CascadedTanks
from .systems.state import Layout as Layout, Variables as Variables
from .systems.topologies import (
    Dense as Dense,
    EdgeList as EdgeList,
    Masked as Masked,
    Planar as Planar,
    Square as Square,
    Topology as Topology,
    Triangular as Triangular,
)
from .systems.wrapped import Wrapped as Wrapped
from .training.trained import Trained as Trained
from .trial import (
    Force as Force,
    Hold as Hold,
    Kick as Kick,
    SteadyTrial as SteadyTrial,
    Target as Target,
    Trial as Trial,
)

__version__: str
__all__: list[str]
