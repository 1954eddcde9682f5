"""Tasks: each yields training trials, and scores a trained system."""

from dynlearn.tasks.circle import Circle
from dynlearn.tasks.classification import Classification, MNIST1DDataModule
from dynlearn.tasks.elastic import ElasticAllostery
from dynlearn.tasks.features import Bands, Features, LogMel
from dynlearn.tasks.fixation import Fixation
from dynlearn.tasks.gait import Gait
from dynlearn.tasks.imitation import Imitation
from dynlearn.tasks.jitter import Jitter
from dynlearn.tasks.kinetics import Kinetics
from dynlearn.tasks.recorded import TimeSeries
from dynlearn.tasks.spoken_digits import AudioMNISTDataModule
from dynlearn.tasks.static import MNISTDataModule, Static
from dynlearn.tasks.streaming import Streaming, TableStream, TrackingStream
from dynlearn.tasks.synchronisation import Synchronisation
from dynlearn.tasks.tanks import CascadedTanksDataModule
from dynlearn.tasks.task import Task, TaskEnsemble
from dynlearn.tasks.tracking import Allostery, Amplitude, Lag, Tracking
from dynlearn.tasks.truth_table import TruthTable
from dynlearn.tasks.waypoints import Waypoints

__all__ = [
    "Allostery",
    "Amplitude",
    "AudioMNISTDataModule",
    "Bands",
    "CascadedTanksDataModule",
    "Circle",
    "Classification",
    "ElasticAllostery",
    "Features",
    "Fixation",
    "Gait",
    "Imitation",
    "Jitter",
    "Kinetics",
    "Lag",
    "LogMel",
    "MNIST1DDataModule",
    "MNISTDataModule",
    "Static",
    "Streaming",
    "Synchronisation",
    "TableStream",
    "Task",
    "TaskEnsemble",
    "TimeSeries",
    "Tracking",
    "TrackingStream",
    "TruthTable",
    "Waypoints",
]
