"""The fixed-step schemes that both solvers share, one to a file."""

from dynlearn.solvers.schemes.euler import Euler
from dynlearn.solvers.schemes.heun import Heun
from dynlearn.solvers.schemes.heun3 import Heun3
from dynlearn.solvers.schemes.midpoint import Midpoint
from dynlearn.solvers.schemes.rk4 import RK4
from dynlearn.solvers.schemes.ros2 import ROS2
from dynlearn.solvers.schemes.scheme import Scheme

SCHEMES: dict[str, Scheme] = {"euler": Euler(), "heun": Heun(), "rk4": RK4(), "ros2": ROS2()}
SCHEMES |= {"midpoint": Midpoint(), "heun3": Heun3()}

__all__ = ["SCHEMES", "Scheme"]
