"""Pickles that name no private module or class, and that say which format they have.

Whatever a user's pickle may hold has a *stored name*, which `stored_as` gives it and which never
changes. So its class may move or be renamed freely. Its attributes, or a named tuple's fields, are
the stored format. To change those, raise `FORMAT` and give the name an upgrade in `_old_pickles`.

Pickles name `revive`, so that function must stay in this module.
"""

import copyreg
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

FORMAT = 1
"""Of today's pickles. Those of the releases up to 0.4 say nothing, and count as format 0."""

Attributes = dict[str, Any]
Upgrade = Callable[[Any], Any]

_FORMAT_KEY = "pickle format"  # among the attributes, none of which can have this name
_Stored = TypeVar("_Stored", bound=Callable[..., Any])

STORED: dict[str, Any] = {}
"""The class or the function of each stored name."""

UPGRADES: dict[tuple[str, int], Upgrade] = {}
"""By stored name and format, what takes an object's attributes to the next format.

For a named tuple it takes the fields, and for a function the arguments.
"""


def revive(name: str, version: int, *arguments: Any) -> Any:
    """Return a stored function's result, a named tuple, or a bare object for pickle to fill.

    The `arguments` are the function's, or the tuple's fields. A `version` later than `FORMAT`, or
    an unknown name, raises ValueError.
    """
    if version > FORMAT or name not in STORED:
        raise ValueError(
            f"This pickle holds a {name} of format {version}, which a later release wrote. "
            "Upgrade pl_mpsprep."
        )
    stored = STORED[name]
    if not isinstance(stored, type) or issubclass(stored, tuple):
        return stored(*_upgraded(arguments, name, version))
    return stored.__new__(stored)


def _upgraded(contents: Any, name: str, version: int) -> Any:
    """Return an object's attributes, or a call's arguments, in today's format."""
    for earlier in range(version, FORMAT):
        if (name, earlier) in UPGRADES:
            contents = UPGRADES[name, earlier](contents)
    return contents


def revived_by(name: str, *arguments: Any) -> tuple[Any, ...]:
    """Return what `__reduce__` does, for an object that a stored name makes of some arguments."""
    return revive, (name, FORMAT, *arguments)


def stored_as(name: str) -> Callable[[_Stored], _Stored]:
    """Give a class or a function its stored name. A class may keep a `__reduce__` of its own.

    The decorator enters it in `STORED`. Unless a class has its own `__reduce__`, it is also
    registered with `copyreg`, and if it is no tuple its `__getstate__` and `__setstate__` are
    wrapped in place.
    """

    def register(stored: Any) -> Any:
        STORED[name] = stored
        if not isinstance(stored, type) or "__reduce__" in vars(stored):
            return stored
        if issubclass(stored, tuple):
            copyreg.pickle(stored, partial(_reduced_tuple, name))
        else:
            copyreg.pickle(stored, partial(_reduced_object, name))
            _note_the_format(stored, name)
        return stored

    return register


def _reduced_tuple(name: str, value: tuple[Any, ...]) -> tuple[Any, ...]:
    return revived_by(name, *value)


def _reduced_object(name: str, value: Any) -> tuple[Any, ...]:
    return *revived_by(name), value.__getstate__()


def _set_attributes(value: Any, attributes: Attributes) -> None:
    vars(value).update(attributes)


def _note_the_format(kind: Any, name: str) -> None:
    """Have a class write the format among its attributes, and upgrade those of an earlier one.

    A user's own subclass is pickled by its own name, and inherits this.

    This replaces `__getstate__` and `__setstate__` on `kind` itself, by wrappers around the old
    ones.
    """
    get_state = kind.__getstate__
    set_state = getattr(kind, "__setstate__", _set_attributes)

    def __getstate__(self: Any) -> Attributes:
        attributes = get_state(self) or {}
        return {**attributes, _FORMAT_KEY: FORMAT}

    def __setstate__(self: Any, state: Attributes) -> None:
        attributes = dict(state)
        version = attributes.pop(_FORMAT_KEY, 0)
        set_state(self, _upgraded(attributes, name, version))

    kind.__getstate__ = __getstate__
    kind.__setstate__ = __setstate__
