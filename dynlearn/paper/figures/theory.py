"""The short-time theory of alignment against simulation."""

from dynlearn.analysis.theory import Theory
from dynlearn.plot.page import PageFigure
from dynlearn.plot.style import BLUE, GREEN, INK, ORANGE, RED


def draw(figure: PageFigure, theory: Theory) -> str:
    figure.set_figheight(3.5)
    neurons, linear, errors = figure.subplots(1, 3)
    neurons.loglog(theory.windows, theory.lif_predicted, color=INK, label="formula")
    neurons.loglog(theory.windows, theory.lif_simulated, "o", color=BLUE, ms=4, label="simulation")
    neurons.set(title=f"Neurons, t* = {theory.lif_t_star:g}", xlabel="window δt", ylabel="1 - cos")
    rows = theory.linear_times.tolist(), theory.linear_predicted, theory.linear_simulated
    for time, predicted, simulated, colour in zip(*rows, (BLUE, ORANGE, GREEN), strict=True):
        linear.semilogy(theory.asymmetries, predicted, color=colour, label=f"t* = {time:g}")
        linear.semilogy(theory.asymmetries, simulated, "o", color=colour, ms=4)
    linear.set(title="Linear networks, δt = t*", xlabel="asymmetry of A", ylabel="1 - cos")
    for values, colour, label in (
        (theory.printed_errors, RED, "linear, as printed"),
        (theory.lif_errors, BLUE, "neurons"),
        (theory.linear_errors, GREEN, "linear, corrected"),
    ):
        errors.loglog(theory.times, values, "o-", color=colour, ms=4, label=label)
    errors.set(title="Error of each formula, δt = 3 t*", xlabel="t*", ylabel="relative error")
    for axes in figure.axes:
        axes.margins(x=0.04)
        axes.legend()
    return (
        "Misalignment when an error strikes at one instant t* and the run goes on for δt. In the "
        "first two panels lines are the formulas and dots are simulations; an asymmetry of 0 is a "
        "symmetric matrix and 1 an antisymmetric one. In the third, a formula that is right to "
        "leading order has an error that vanishes with t*."
    )
