"""Computes the results in updates.json from the cases in it, with NumPy and SciPy alone.

    python tests/data/make_updates.py            prints how far the stored results are from these
    python tests/data/make_updates.py OUT.json   also writes the cases with these results

A case is a system's `tunable` and `fixed` parameters and its start `x0`. It runs from t = 0 to 2.
Node 0 is pushed by 0.3 (1 + sin 3t), and node 3 should follow y = 0.5 + 0.2 cos 2t. The cost is
(x_3 - y)^2 / 2: integrated over the run or, for the results named "pulse", taken at t = 1.2 alone.

With J = dF/dx on the free run and e = y - x_3 at node 3, every update is the integral of
v . dF/dw, for its own v:

    nudge      dv/dt = J v + e, from v(0) = 0: the response to the nudge, over eta, as eta -> 0
    clamp      dv/dt = J v, but with v_3 held at e
    gradient  -dv/dt = J^T v + e, back from v(2) = 0: the adjoint, which gives -dC/dw

For a pulse, e acts at one instant, so v starts there at e and has no source.
"""

import json
import sys
from pathlib import Path

import numpy as np
from scipy.integrate import solve_ivp
from scipy.special import roots_legendre

STORED = Path(__file__).with_name("updates.json")
END, INSTANT = 2.0, 1.2
INPUT, OUTPUT = np.eye(4)[[0, 3]]
OTHERS = 1 - np.eye(4)  # [a, b] is the effect of b on a, and only the neurons act on themselves


def linear(x, A, leak):
    return (OTHERS * A) @ x - leak * x


def kuramoto(x, K, omega):
    return omega + np.cos(x) * (K @ np.sin(x)) - np.sin(x) * (K @ np.cos(x))


def lif(x, W, beta, leak):
    return W @ (1 + np.tanh((x + beta) / 2)) / 2 - leak * x


def michaelis_menten(x, V, R, alpha, decay):
    flow = np.einsum("ab,abc,b->ab", OTHERS, V / (R + x[:, None] + alpha * x), x)
    return (flow - flow.T).sum(axis=1) - decay * x


def lotka_volterra(x, A, r, K, D):
    return r * x * (1 - (x + (OTHERS * A) @ x) / K) + D


FIELDS = {f.__name__: f for f in (linear, kuramoto, lif, michaelis_menten, lotka_volterra)}


def derivative(function, at):
    """By a complex step, which is exact to rounding. The axes of `at` come first."""
    steps = 1e-20j * np.eye(at.size).reshape(-1, *at.shape)
    return np.array([function(at + step).imag for step in steps]).reshape(*at.shape, -1) * 1e20


def path(rate, start, first, last):
    """The solution of dv/dt = rate(t, v) from v(first) = start, as a function of t."""
    accuracy = {"rtol": 1e-12, "atol": 1e-14}
    return solve_ivp(rate, (first, last), start, "DOP853", dense_output=True, **accuracy).sol


def integral(function, first, last):
    """Gauss-Legendre quadrature: every integrand here is smooth."""
    points, weights = roots_legendre(40)
    half = (last - first) / 2
    terms = zip(first + half * (points + 1), half * weights, strict=True)
    return sum(weight * function(t) for t, weight in terms)


def results(field, case):
    values = {name: np.array(v) for name, v in (case["tunable"] | case["fixed"]).items()}

    def F(x, **changed):
        return field(x, **values | changed)

    x = path(lambda t, x: F(x) + 0.3 * (1 + np.sin(3 * t)) * INPUT, case["x0"], 0, END)

    def e(t):
        return (0.5 + 0.2 * np.cos(2 * t) - x(t)) * OUTPUT

    def J(t):
        return derivative(F, x(t)).T

    def update(v, first=0, last=END):
        def part(name):
            def integrand(t):
                state = x(t)
                return derivative(lambda w: F(state, **{name: w}), values[name]) @ v(t)

            return integral(integrand, first, last).tolist()

        return {name: part(name) for name in case["tunable"]}

    rest = np.zeros(4)
    nudge = path(lambda t, v: J(t) @ v + e(t), rest, 0, END)
    unheld = path(lambda t, v: (1 - OUTPUT) * (J(t) @ (v + e(t))), rest, 0, END)
    adjoint = path(lambda t, v: -v @ J(t) - e(t), rest, END, 0)
    pulse_nudge = path(lambda t, v: J(t) @ v, e(INSTANT), INSTANT, END)
    pulse_adjoint = path(lambda t, v: -v @ J(t), e(INSTANT), INSTANT, 0)
    return {
        "free_final": x(END).tolist(),
        "cost": integral(lambda t: e(t) @ e(t) / 2, 0, END),
        "nudge_update": update(nudge),
        "clamp_update": update(lambda t: unheld(t) + e(t)),
        "gradient_update": update(adjoint),
        "pulse_nudge_update": update(pulse_nudge, first=INSTANT),
        "pulse_gradient_update": update(pulse_adjoint, last=INSTANT),
    }


def distance(stored, made):
    """Relative to the norm; of an update, that of its worst parameter."""
    if isinstance(stored, dict):
        return max(distance(stored[name], made[name]) for name in stored)
    return np.linalg.norm(np.subtract(stored, made)) / np.linalg.norm(stored)


if __name__ == "__main__":
    cases = json.loads(STORED.read_bytes())
    for name, case in cases.items():
        made = results(FIELDS[name], case)
        print(f"{name:<18}{max(distance(case[key], made[key]) for key in made):.1e}")
        case.update(made)
    for output in sys.argv[1:2]:
        Path(output).write_text(json.dumps(cases))
