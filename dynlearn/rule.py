"""The local rule, for every system and supervisor. It is Eq. 12 of Stern et al.:

    dw / alpha = integral (xC - xF) / eta . dF/dw (xF, t) dt

xF is the free run of dx/dt = F(x, w, t) (Eq. 1), and xC is a clamped run. A supervisor is a way of
making xC: by a nudge that the physics carries on (Eqs. 17 and 19), or from the adjoint (Eq. 14).
Appendix A adds a local regulariser, which takes integral dc/dw dt away.
"""

from torch import Tensor

from dynlearn.systems import System
from dynlearn.systems.state import Layout


def rule_potential(
    system: System,
    t: Tensor,
    free: Tensor,
    response: Tensor,
    layout: Layout | None = None,
    first: int = 0,
) -> Tensor:
    """The number `response . F(xF, t)`, whose gradient in w is the integrand of Eq. 12.

    The solver takes that gradient with both runs held fixed, and sums it over time. Nothing is
    differentiated through the solver's steps.

    Args:
        system: The ideal model, which gives F.
        t: The time.
        free: The free run's state xF.
        response: `(xC - xF) / eta`.
        layout: Give it if a force made the clamped run. In a second-order system, each position's
            response is then paired with its acceleration.
        first: So many of the first coordinates are held, and have no response.
    """
    rate = system(t, free)
    if layout is not None:
        response, rate = layout.paired(response, rate)
    return (response * rate)[..., first:].sum() if first else (response * rate).sum()
