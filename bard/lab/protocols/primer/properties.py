"""TRB 1 to 4, checked on what the non-Byzantine players delivered in one instance."""

from collections.abc import Collection, Mapping, Sequence


def check_instance(
    delivered: Mapping[str, Sequence[str | None]], leader: str, signed: Collection[str]
) -> dict[str, bool]:
    """Say which properties hold. `signed` holds the values that the leader put its name to."""
    values = {value for values in delivered.values() for value in values}
    return {
        "validity": leader not in delivered or values <= set(signed),
        "integrity": values - {None} <= set(signed)
        and all(len(one) <= 1 for one in delivered.values()),
        "agreement": len(values) <= 1,
        "termination": all(delivered.values()),
    }
