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
Upgrade = Callable[[Attributes], Attributes]

_FORMAT_KEY = "pickle format"  # among the attributes, none of which can have this name
_Stored = TypeVar("_Stored", bound=Callable[..., Any])

STORED: dict[str, Any] = {}
"""The class or the function of each stored name."""

UPGRADES: dict[tuple[str, int], Upgrade] = {}
"""By stored name and format, what takes an object's attributes to the next format."""


def revive(name: str, version: int, *arguments: Any) -> Any:
    """Return a bare object of a stored class, or the result of a stored function.

    A class gets the `arguments` in its `__new__`, and pickle sets its attributes afterwards. A
    `version` later than `FORMAT` raises ValueError.
    """
    if version > FORMAT:
        raise ValueError(
            f"This pickle has format {version}, and this release reads up to {FORMAT}. "
            "Upgrade pl_mpsprep."
        )
    stored = STORED[name]
    if isinstance(stored, type):
        return stored.__new__(stored, *arguments)
    return stored(*arguments)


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
        for version in range(attributes.pop(_FORMAT_KEY, 0), FORMAT):
            if (name, version) in UPGRADES:
                attributes = UPGRADES[name, version](attributes)
        set_state(self, attributes)

    kind.__getstate__ = __getstate__
    kind.__setstate__ = __setstate__
