"""Physical systems, their graphs and their constraints."""

from dynlearn.systems.circuit import RCCircuit
from dynlearn.systems.ensemble import Ensemble
from dynlearn.systems.kuramoto import Kuramoto
from dynlearn.systems.layered import Layered
from dynlearn.systems.lif import LIF
from dynlearn.systems.linear import Linear
from dynlearn.systems.lotka_volterra import LotkaVolterra
from dynlearn.systems.michaelis_menten import MichaelisMenten
from dynlearn.systems.spring_network import SpringNetwork
from dynlearn.systems.springs import Springs
from dynlearn.systems.system import System

__all__ = [
    "LIF",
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
