"""Pictures of runs, networks and training, for notebooks and scripts.

Every function returns a matplotlib `Figure`. In a notebook it shows by itself. In a script, call
`matplotlib.pyplot.show()` or the figure's `savefig`. To draw into a panel of your own figure, pass
that panel as `ax`.
"""

from dynlearn.plot.answers import confusion
from dynlearn.plot.curves import alignment, learning
from dynlearn.plot.motion import animation
from dynlearn.plot.networks import network
from dynlearn.plot.runs import run
from dynlearn.plot.tunables import parameters

__all__ = ["alignment", "animation", "confusion", "learning", "network", "parameters", "run"]
