"""Physical systems, their graphs and their constraints."""

from dynlearn.systems.ensemble import Ensemble
from dynlearn.systems.models.circuit import Circuit, RCCircuit
from dynlearn.systems.models.kuramoto import Kuramoto
from dynlearn.systems.models.layered import Layered
from dynlearn.systems.models.lif import LIF
from dynlearn.systems.models.linear import Linear
from dynlearn.systems.models.lotka_volterra import LotkaVolterra
from dynlearn.systems.models.michaelis_menten import MichaelisMenten
from dynlearn.systems.models.spring_network import SpringNetwork
from dynlearn.systems.models.springs import Springs
from dynlearn.systems.system import System

__all__ = [
    "LIF",
    "Circuit",
    "Ensemble",
    "Kuramoto",
    "Layered",
    "Linear",
    "LotkaVolterra",
    "MichaelisMenten",
    "RCCircuit",
    "SpringNetwork",
    "Springs",
    "System",
]
