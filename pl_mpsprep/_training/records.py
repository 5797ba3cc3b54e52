"""What a state_dict says of the layer that it came from, so that another can warn of a difference.

A *record* holds what decides a layer's state besides its parameters, by name. A name that is left
out has its default, None. It is stored as the bytes of its JSON in a tensor, which survives
`weights_only`, a copy into a plain dict, a cast, and a mean over several state_dicts.

An empty record gets no key, so earlier releases load such a state_dict. Torch's own version of the
module, in the metadata, tells it from an old one, of which nothing is known. A plain dict has no
metadata, and there the type of `format_version` tells: earlier releases wrote it as int64.

The layout of `like=` is stored too, as the bytes of its file, since no search need find it again.
"""

import hashlib
import json
import re
import reprlib
import warnings
from collections.abc import Callable, Mapping
from numbers import Integral, Real
from typing import Any, TypeAlias, TypeVar

import torch

from pl_mpsprep._checks import plain_wire
from pl_mpsprep._interface.plan import Plan, joined_gates, restored
from pl_mpsprep._interface.serialising import plain_label
from pl_mpsprep._planning.options import Options
from pl_mpsprep._synthesis.gates import Gates
from pl_mpsprep._types import Labels

Record: TypeAlias = dict[str, Any]
_Entry = TypeVar("_Entry")

RECORDING_VERSION = 2
"""The first `_version` of the layers that write records."""

_KEY = "record"
_LAYOUT_KEY = "like"
_FORMAT_KEY = "format_version"
_RECORDING_DTYPE = torch.int32  # of that entry
_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")  # in Python's default repr
_DIGITS = 6  # of an angle or a fidelity, few enough that machines agree on them
_DIGEST_BYTES = 6


def _gates_in_words(gates: Gates) -> str:
    """Return a short text that tells gates from any others."""
    rows = []
    for name, wires, angle in gates.gates:
        rows.append([name, plain_label(tuple(wires)), round(float(angle) * 10**_DIGITS)])
    digest = hashlib.blake2b(json.dumps(rows).encode(), digest_size=_DIGEST_BYTES).hexdigest()
    return f"{len(gates.cnots)} CNOTs, {digest}"


def _lasting(label: Any) -> Any:
    """Return a label as JSON has it, without what differs between processes or copies."""
    if isinstance(label, tuple):
        return [_lasting(item) for item in label]
    if isinstance(label, frozenset):  # whose order follows the process's hashes
        return sorted(map(_lasting, label), key=repr)
    plain = plain_label(plain_wire(label))
    if isinstance(plain, str) and not isinstance(label, str):
        return _ADDRESS.sub("", plain)
    return plain


def wires_record(wires: Labels, has_state: bool) -> Record:
    """Return a layer's wires, as None if they are those that its state takes without labels."""
    labels = _lasting(wires)
    if has_state and labels == list(range(len(labels))):
        return {"wires": None}
    return {"wires": labels}


def plan_record(plan: Plan) -> Record:
    """Return what tells the state of a plan from that of another plan for the same target."""
    if not plan.error:
        return {}
    if plan.protocol == "fitted":
        return {"plan": _gates_in_words(joined_gates(plan))}
    return {"plan": f"{plan.protocol}, error {plan.error:.{_DIGITS}g}"}


def options_record(options: Options) -> Record:
    """Return the options that differ from their defaults."""
    defaults = Options().keywords()
    record: Record = {}
    for name, value in options.keywords().items():
        if value == defaults[name]:
            continue
        if isinstance(value, Gates):
            record[name] = _gates_in_words(value)
        elif name == "guess":
            record[name] = [_gates_in_words(guess.gates) for guess in value]
        elif isinstance(value, Real) and not isinstance(value, Integral):
            record[name] = float(value)
        else:
            record[name] = plain_label(value)
    return record


def _as_tensor(data: bytes) -> torch.Tensor:
    """Return bytes as integers wide enough to be summed."""
    return torch.frombuffer(bytearray(data), dtype=torch.uint8).int()


def _taken(state: dict[str, Any], key: str, parse: Callable[[bytes], _Entry]) -> _Entry:
    """Take an entry that `_as_tensor` made out of a state_dict, and return what its bytes mean.

    The entry is removed from `state` in place, and `parse` gets its bytes. If it cannot be read,
    ValueError is raised.
    """
    try:
        return parse(bytes(state.pop(key).float().round().int().tolist()))
    except (AttributeError, RuntimeError, TypeError, ValueError) as error:
        raise ValueError(
            f"The entry {key!r} of this state_dict cannot be read ({error}). Delete it to load the "
            "rest without it."
        ) from error


def add_record(state: dict[str, Any], prefix: str, record: Record) -> None:
    """Mark a state_dict as one that keeps records, and put this one in unless it is empty."""
    state[prefix + _FORMAT_KEY] = state[prefix + _FORMAT_KEY].to(_RECORDING_DTYPE)
    if record:
        state[prefix + _KEY] = _as_tensor(json.dumps(record).encode())


def taken_record(state: dict[str, Any], prefix: str, metadata: Mapping[str, Any]) -> Record | None:
    """Take the record out of a state_dict, and return it, or None if nothing is known."""
    if prefix + _KEY in state:
        return _taken(state, prefix + _KEY, lambda text: dict(json.loads(text)))
    if prefix + _FORMAT_KEY not in state:  # It is only a part that the user picked out.
        return None
    if "version" in metadata:
        is_recent = metadata["version"] >= RECORDING_VERSION
    else:
        is_recent = getattr(state[prefix + _FORMAT_KEY], "dtype", None) == _RECORDING_DTYPE
    return {} if is_recent else None


def add_layout(state: dict[str, Any], prefix: str, layout: Plan) -> None:
    """Put the plan of `like=` into a state_dict. Its labels are the record's business."""
    state[prefix + _LAYOUT_KEY] = _as_tensor(layout._labelled(None)._file_bytes())


def taken_layout(state: dict[str, Any], prefix: str) -> Plan | None:
    """Take the plan of `like=` out of a state_dict, and return it if there was one."""
    if prefix + _LAYOUT_KEY not in state:
        return None
    return _taken(state, prefix + _LAYOUT_KEY, restored)


def warn_of_differences(saved: Record, own: Record, prefix: str) -> None:
    """Warn if the record of a state_dict is not that of the layer which loads it."""
    differences = []
    for name in saved | own:
        if saved.get(name) != own.get(name):
            there = _in_words(saved.get(name))
            here = _in_words(own.get(name))
            differences.append(f"{name} was {there}, and here is {here}")
    if differences:
        layer = f"the layer {prefix.removesuffix('.')!r}" if prefix else "this layer"
        warnings.warn(
            f"This state_dict comes from other settings than those of {layer}, so its values may "
            f"differ: {'; '.join(differences)}. Make the layer as the saved one was made.",
            stacklevel=2,
        )


def _in_words(value: Any) -> str:
    return "the default" if value is None else reprlib.repr(value)
