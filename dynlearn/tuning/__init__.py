"""The choice of step, rate and rule, and the checks of a set-up before it is trained."""
