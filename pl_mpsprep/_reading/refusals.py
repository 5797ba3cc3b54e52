"""The errors for what a fixed circuit may not hold, in the same words for every library."""


def measures(name: str) -> ValueError:
    """Return the error for a measurement before the end, or a gate that depends on one."""
    return ValueError(
        f"circuit holds {name}, so it has a measurement within it, and makes no single state. "
        "Give only its unitary gates."
    )


def noisy(name: str) -> ValueError:
    """Return the error for a channel."""
    return ValueError(
        f"circuit holds the noise channel {name}, so its state is mixed. Give only its unitary "
        "gates."
    )


def unbound(detail: str, cure: str) -> ValueError:
    """Return the error for parameters without values."""
    return ValueError(f"circuit has unbound parameters: {detail}. {cure}")


def on_used_wires(name: str) -> ValueError:
    """Return the error for a preparation whose wires may have left |0…0>."""
    return ValueError(
        f"circuit holds {name}, which needs its wires in |0…0>, but gates or a start come before "
        "it. Put it first, and give no start."
    )
