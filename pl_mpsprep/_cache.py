"""What is kept so that it is made only once: plans and fits in memory, and kernels on disk."""

import hashlib
import json
import pickle
import sys
import threading
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import fields, is_dataclass
from functools import partial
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
    if isinstance(value, Mapping):  # whose keys JSON may lack
        return type(value).__name__, list(value.items())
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


class _CheckedFiles:
    """Stands in for numba's files of one kernel, and gives back only what was saved for a key.

    numba itself would run damaged machine code. It also writes its index first, so after a failed
    save that may point at the code of another signature or of an earlier source.
    """

    def __init__(self, files: Any) -> None:
        self._files = files
        self.flush = files.flush

    def _origin(self, key: Any) -> tuple[Any, ...]:
        """Return all that a kernel's code depends on."""
        return self._files._version, self._files._source_stamp, key

    def save(self, key: Any, code: Any) -> None:
        """Save a kernel's code with its origin, under a digest of both."""
        payload = self._files._dump((self._origin(key), code))
        self._files.save(key, (hashlib.sha256(payload).digest(), payload))

    def load(self, key: Any) -> Any:
        """Return a kernel's code, or None if it is missing or damaged."""
        try:
            entry = self._files.load(key)
        except Exception:  # unpickling damaged bytes may raise anything
            self.flush()  # or a damaged index would stop every later save
            return None
        match entry:
            case (bytes(digest), bytes(payload)) if digest == hashlib.sha256(payload).digest():
                origin, code = pickle.loads(payload)
                if origin == self._origin(key):
                    return code
        return None


def jitted(function: Callable[..., Any], **settings: Any) -> Any:
    """Have numba compile a function on first use, and keep that on disk where it can.

    A cache that is damaged, or cannot be read or written, costs only a compilation.
    """
    import numba  # which is slow to load

    try:
        kernel = numba.njit(function, cache=True, **settings)
    except (RuntimeError, OSError):  # numba found no folder for its cache
        return numba.njit(function, **settings)
    if kernel is function:  # NUMBA_DISABLE_JIT is set
        return kernel
    # numba has no public hook for either. Its guard is around every load and every save.
    cache = kernel._cache
    cache._cache_file = _CheckedFiles(cache._cache_file)
    cache._guard_against_spurious_io_errors = partial(suppress, Exception)
    return kernel
