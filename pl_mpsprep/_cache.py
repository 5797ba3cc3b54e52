"""What is kept so that it is made only once: plans and fits in memory, and kernels on disk."""

import hashlib
import json
import sys
import threading
from collections.abc import Callable, Sequence
from dataclasses import fields, is_dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
from cachetools import LRUCache

_KEPT_BYTES = 2**28  # the size of the cache
_LEAST_KEPT_PLANS = 16  # so many plans fit in the cache, however large they are
_ENTRY_BYTES = 512  # an estimate of what an array's header and key take
_DIGEST_BYTES = 24  # of a key; as a text of twice that, it is still a valid salt for blake2b


def _bytes(kept: object) -> int:
    """Return the bytes that an array or a plan counts for in the cache."""
    if isinstance(kept, np.ndarray):
        return min(_KEPT_BYTES, _ENTRY_BYTES + kept.nbytes)
    return min(_KEPT_BYTES // _LEAST_KEPT_PLANS, sys.getsizeof(kept))


# A QNode builds its template anew on every call, so this belongs to no object.
_kept: LRUCache[bytes, Any] = LRUCache(_KEPT_BYTES, _bytes)
_lock = threading.Lock()


def _as_json(value: Any) -> Any:
    """Return what stands for a value that JSON lacks. A type that is not known here is refused."""
    if is_dataclass(value):
        compared = [getattr(value, field.name) for field in fields(value) if field.compare]
        return type(value).__name__, compared
    if isinstance(value, Integral):
        return int(value)
    if isinstance(value, Real):
        return float(value)
    raise TypeError(f"A {type(value).__name__} has no fingerprint.")


def fingerprint(value: object) -> str:
    """Return a digest of all that equality compares in numbers, texts, tuples and dataclasses."""
    text = json.dumps(value, default=_as_json)
    return hashlib.blake2b(text.encode(), digest_size=_DIGEST_BYTES).hexdigest()


def once(
    contents: Sequence[bytes], kind: object, make: Callable[[list[int]], Any], *, anew: bool = False
) -> list[Any]:
    """Return a plan or an array for each content, and make only those that the cache lacks.

    Args:
        contents: bytes that identify each input, such as a state's digest.
        kind: all else that a result depends on. It must have a `fingerprint`.
        make: takes some places in `contents`, and returns a result for each. It is called at most
            once, and gets only one place for equal contents.
        anew: make every result again, and replace what the cache holds.
    """
    salt = fingerprint(kind).encode()
    keys = [
        hashlib.blake2b(content, key=salt, digest_size=_DIGEST_BYTES).digest()
        for content in contents
    ]
    with _lock:
        known = {key: _kept[key] for key in keys if key in _kept and not anew}
    new_places = {key: place for place, key in enumerate(keys) if key not in known}
    if new_places:
        results = make(list(new_places.values()))
        made = dict(zip(new_places, results))
        known.update(made)
        with _lock:
            _kept.update(made)
    return [known[key] for key in keys]


def jitted(function: Callable[..., Any], **settings: Any) -> Any:
    """Have numba compile a function on first use, and keep that if any folder can be written."""
    import numba  # which is slow to load

    try:
        return numba.njit(function, cache=True, **settings)
    except RuntimeError:  # numba found no folder for its cache
        return numba.njit(function, **settings)
