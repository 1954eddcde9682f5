"""A network of leaky neurons in another process, which knows nothing of torch or dynlearn.

Only the child has the mismatch; the parent sees what an experimenter would: measured states.
"""

import json
import subprocess
import sys

import numpy as np
from scipy.integrate import solve_ivp
from scipy.special import expit


class ScipyDevice:
    can_hold = True

    def __init__(self, mismatch=0.0):
        self._child = subprocess.Popen(
            [sys.executable, __file__, str(mismatch)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self._child.__exit__(*error)

    def set_parameters(self, parameters):
        self._ask(parameters=parameters)

    def run(self, times, start, forces, holds):
        return np.array(self._ask(times=times, start=start, forces=forces, holds=holds))

    def _ask(self, **message):
        print(json.dumps(message, default=np.ndarray.tolist), file=self._child.stdin, flush=True)
        return json.loads(self._child.stdout.readline())


def _integrate(weight, beta, leak, times, start, forces, holds):
    forces, holds = ({int(k): np.array(v) for k, v in d.items()} for d in (forces, holds))
    times = np.array(times)

    def held(t, x):
        x = x.copy()
        for node, series in holds.items():
            x[node] = np.interp(t, times, series)
        return x

    def field(t, x):
        x = held(t, x)
        dx = weight @ expit(x + beta) - leak * x
        for node, series in forces.items():
            dx[node] += np.interp(t, times, series)
        return dx

    # Sample by sample: the signals have a kink at each, and a pulse could be stepped over.
    states = [held(0.0, np.array(start))]
    for span in np.stack([times[:-1], times[1:]], 1):
        step = solve_ivp(field, span, states[-1], rtol=1e-8, atol=1e-10, first_step=np.ptp(span))
        states.append(held(span[1], step.y[:, -1]))
    return np.array(states).tolist()


def _serve(mismatch):
    actual = {}
    for line in sys.stdin:
        message, answer = json.loads(line), None
        if "parameters" in message:
            draws = np.random.default_rng(0)
            for name, value in sorted(message["parameters"].items()):
                actual[name] = np.array(value) * draws.normal(1, mismatch, np.shape(value))
        else:
            answer = _integrate(**actual, **message)
        print(json.dumps(answer), flush=True)


if __name__ == "__main__":
    _serve(float(sys.argv[1]))
