"""The check of arguments that several tasks share."""

from dynlearn.errors import InputError, require_positive


def require_settled(settle: float, duration: float) -> None:
    """Refuse a run that ends before any of it is scored."""
    require_positive("duration", duration)
    require_positive("settle", settle, or_zero=True)
    if settle >= duration:
        raise InputError(
            f"settle is {settle:g} and duration is {duration:g}, so nothing is scored; "
            "lower settle."
        )
