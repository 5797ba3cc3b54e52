"""Checks of arguments, with errors that name the argument."""

import math
import warnings
from collections.abc import Collection, Sequence
from difflib import get_close_matches
from numbers import Integral, Number, Real
from typing import Any, TypeVar

import numpy as np

_Labels = TypeVar("_Labels", bound=Sequence[Any])


class Refusal(ValueError):
    """A circuit cannot be made for this state: it is past a limit, or a choice does not suit it.

    The planner catches only this, and then tries other circuits. Any other error is a bug or bad
    input, and reaches the user.
    """


def whole(name: str, value: object, least: int = 1) -> int:
    """Return `value` if it is an integer of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be an integer of at least {least}; got {value!r}.")
    return int(value)


def between(name: str, value: object, low: float, high: float = math.inf) -> float:
    """Return `value` if it is a real number from `low` to `high`."""
    if isinstance(value, bool) or not isinstance(value, Real) or not low <= float(value) <= high:
        if high == math.inf:
            raise ValueError(f"{name} must be a number of at least {low}; got {value!r}.")
        raise ValueError(f"{name} must be a number from {low} to {high}; got {value!r}.")
    return float(value)


def positive(name: str, value: object) -> float:
    """Return `value` if it is a real number above zero."""
    if isinstance(value, bool) or not isinstance(value, Real) or not float(value) > 0:
        raise ValueError(f"{name} must be a number above 0; got {value!r}.")
    return float(value)


def one_of(name: str, value: object, choices: Collection[str]) -> str:
    """Return `value` if it is among the choices."""
    if isinstance(value, str) and value in choices:
        return value
    close = get_close_matches(str(value), list(choices), n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    raise ValueError(f"Unknown {name} {value!r}; use one of {', '.join(choices)}.{hint}")


def is_nested(value: Any) -> bool:
    """Tell whether a value is a list, or an array of objects, with more than numbers in it."""
    if isinstance(value, str | memoryview):
        return False
    is_array_of_objects = isinstance(value, np.ndarray) and value.dtype == object and value.ndim > 0
    if not (is_array_of_objects or isinstance(value, Sequence)):
        return False
    item_types = set(map(type, value))  # a long list has few types, so these are quick to test
    return not all(issubclass(kind, Number | np.generic) for kind in item_types)


def unmasked(name: str, value: Any) -> Any:
    """Return `value` if none of its entries is masked. A plain array would expose those."""
    if np.ma.is_masked(value) or type(value).__name__ == "MaskedTensor":
        raise ValueError(
            f"{name} has masked entries, which are no data. Say what they stand for, as by numpy's "
            ".filled(0) or torch's .to_tensor(0)."
        )
    if is_nested(value):
        for item in value:
            unmasked(name, item)
    return value


def _is_array(label: Any) -> bool:
    """Tell whether a label is an entry of a tensor, whose hash is not that of its number."""
    return getattr(label, "ndim", None) == 0 and not isinstance(label, np.generic)


def plain_wire(label: Any) -> Any:
    """Return the number in a label from `qml.numpy` or torch, and any other label as it is."""
    return label.item() if _is_array(label) else label


def as_named(labels: _Labels, named: Collection[Any]) -> _Labels | tuple[Any, ...]:
    """Return a state's labels, as plain numbers if they are tensors that operators name so.

    ValueError is raised if the `named` wires miss a label in any other way, for being tensors.
    """
    plain = tuple(map(plain_wire, labels))
    others = set(named).difference(labels)
    missed = set(map(plain_wire, others)).intersection(plain)
    if not missed:
        return labels
    if any(map(_is_array, named)):
        raise ValueError(
            f"The wire {missed.pop()!r} is named by an entry of a tensor, which PennyLane takes "
            "for another wire than the state's. Give plain numbers, as by .tolist()."
        )
    return plain


def warn_of_tensor_wires(labels: Any) -> None:
    """Warn of a template's labels that are tensors. Other gates may or may not share them."""
    if any(map(_is_array, labels)):
        warnings.warn(
            "wires holds entries of a tensor, which PennyLane takes for other wires than the plain "
            "numbers, so a gate on wire 0 would miss this state. Give wires.tolist().",
            stacklevel=3,
        )
