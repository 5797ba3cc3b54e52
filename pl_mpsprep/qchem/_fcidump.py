"""Read an FCIDUMP file: a Fortran namelist, and then lines of a value and four indices.

The orbitals count from 1. `p q r s` is (pq|rs), `p q 0 0` a one-electron integral, `p 0 0 0` an
orbital's energy and `0 0 0 0` the constant. What the symmetries of real orbitals give is left out.

The errors of the private functions are clauses, which `_opened` makes into sentences.
"""

import codecs
import math
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pl_mpsprep._linalg import Array
from pl_mpsprep.qchem._integrals import Integrals

MAX_FILE_ORBITALS = 64
"""All the integrals of a file are held in one dense array, of this size to the fourth power."""

_Lines = Iterator[tuple[int, str]]
"""Each line's number, and its text in capitals."""

_Namelist = dict[str, list[str]]
"""The values that follow each key of the header."""

_COMMENT = re.compile("[!#].*")
_QUOTED = re.compile("'.*?'|\".*?\"")
_NAMELIST = re.compile(r"[&$]FCI(?P<body>.*?)(?:/|[&$]END|[&$]$)(?P<after>.*)")
_KEY = re.compile(r"([A-Z]\w*)(?:\(1\))?\s*=")  # as NORB= or ORBSYM(1)=
_SWITCHED_OFF = re.compile(r"\.?F.*|(\d+\*)?0")  # as .FALSE., F, 0 or 2*0
_INTEGER = re.compile(r"[+-]?\d+")
_REPEATED_INTEGER = re.compile(r"(?:(\d{1,2})\*)?(-?\d+)")  # Fortran's 3*1 is 1, 1, 1

_HEADER_LINES = 200  # after which a file without a header is given up
_SHOWN = 80  # characters of a bad line, in an error
_ROUNDING = 1e-6  # by which two lines may differ on one integral
_UNRESTRICTED = "it is unrestricted; write the integrals of RHF, ROHF or CASSCF orbitals"
_UNREADABLE = {  # switches in the header, each with the reason why it must be off
    "UHF": _UNRESTRICTED,
    "IUHF": _UNRESTRICTED,
    "TREL": "it holds the complex integrals of spinors",
    "SYMLZ": "its orbitals are complex",
    "IGENERAL": "its integrals need not have the symmetries of real orbitals",
    "ST": "its Hamiltonian is not Hermitian",
}


class Header(NamedTuple):
    """What a file says of its molecule."""

    orbitals: int  # NORB
    up: int  # electrons, from NELEC and MS2; at least as many as are down
    down: int
    irreps: list[int]  # ORBSYM: of each orbital, or none
    irrep: int  # ISYM: of the state


def header(path: Path) -> Header:
    """Return the header, and read no further."""
    with _opened(path) as lines:
        return _read_header(lines)


def integrals(path: Path) -> Integrals:
    """Return all the integrals of a file, and refuse one that is cut off or contradicts itself."""
    with _opened(path) as lines:
        size = _read_header(lines).orbitals
        entries = np.fromiter((_entry(number, line, size) for number, line in lines), (float, 5))
        values = entries[:, 0]
        p, q, r, s = entries[:, 1:].T.astype(int)
        is_constant = p == 0
        if is_constant.sum() > 1:  # Molpro ends the block of each spin with such a line
            raise ValueError(f"by its several lines with the indices 0 0 0 0, {_UNRESTRICTED}")

        # One table, under the file's own indices, holds every kind of line and its eight equals.
        table = np.zeros((size + 1,) * 4)
        for left in ((p, q), (q, p)):
            for right in ((r, s), (s, r)):
                table[*left, *right] = values
                table[*right, *left] = values
        found = Integrals(table[0, 0, 0, 0], table[1:, 1:, 0, 0], table[1:, 1:, 1:, 1:])
        _check_complete(found, is_constant)

        is_overwritten = np.abs(table[p, q, r, s] - values) > _ROUNDING
        if is_overwritten.any():
            indices = entries[is_overwritten][0, 1:].astype(int)
            raise ValueError(
                f"it has two values for the integral {indices} and its "
                "equals. It must be restricted, in real orbitals, and in the chemists' order"
            )
        return found


@contextmanager
def _opened(path: Path) -> Iterator[_Lines]:
    """Yield the numbered lines that hold more than a comment, and name the file in any error."""
    with path.open("rb") as file:
        is_wide = file.read(2) in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
    encoding = "utf-16" if is_wide else "utf-8-sig"
    with path.open(encoding=encoding, errors="replace") as file:
        try:
            yield _meaningful_lines(file)
        except ValueError as error:
            raise ValueError(f"Cannot read {path} as an FCIDUMP file: {error}.") from None


def _meaningful_lines(file: Iterable[str]) -> _Lines:
    """Yield the number and the text of each line, without comments and blank lines."""
    for number, line in enumerate(file, 1):
        text = _COMMENT.sub("", line).strip().upper()
        if text:
            yield number, text


def _read_header(lines: _Lines) -> Header:
    """Take the header's lines from `lines`, and return what they say, once it is checked."""
    namelist = _read_namelist(lines)
    for key, cause in _UNREADABLE.items():
        if not all(_SWITCHED_OFF.fullmatch(value) for value in namelist.get(key, [])):
            raise ValueError(f"by its {key}, {cause}")

    size = _integer(namelist, "NORB")
    electrons = _integer(namelist, "NELEC")
    twice_spin = _integer(namelist, "MS2", default=electrons % 2)
    down, odd = divmod(electrons - abs(twice_spin), 2)
    up = electrons - down
    if odd or down < 0 or not 0 < up <= size:
        raise ValueError(f"NELEC={electrons} and MS2={twice_spin} do not fit in NORB={size}")
    if size > MAX_FILE_ORBITALS:
        raise ValueError(
            f"NORB={size} is above the limit of {MAX_FILE_ORBITALS} orbitals; write the integrals "
            "of an active space"
        )

    irreps = []
    for count, irrep in _REPEATED_INTEGER.findall(" ".join(namelist.get("ORBSYM", []))):
        repeats = int(count) if count else 1
        irreps += [int(irrep)] * repeats
    if min(irreps, default=0) < 0:  # as Dice marks the orbitals of a linear molecule
        raise ValueError("by the signs in its ORBSYM, its orbitals are complex")
    return Header(size, up, down, irreps, _integer(namelist, "ISYM", default=1))


def _read_namelist(lines: _Lines) -> _Namelist:
    """Take lines up to the end of the namelist, and return its values, without quoted text."""
    text = ""
    for _, line in islice(lines, _HEADER_LINES):
        text += " " + _QUOTED.sub("", line)
        found = _NAMELIST.search(text)
        if found:
            break
    else:
        raise ValueError("it must begin with a header from &FCI to / or &END")
    after = found["after"].strip()
    if re.search(r"\d", after):
        raise ValueError(f"{after[:_SHOWN]!r} follows the header's end on the same line")
    _, *keys_and_values = _KEY.split(found["body"])
    keys = keys_and_values[::2]
    values = keys_and_values[1::2]
    return {key: value.replace(",", " ").split() for key, value in zip(keys, values)}


def _integer(namelist: _Namelist, key: str, default: int | None = None) -> int:
    """Return the one integer under a key. Without a default, the key must be there."""
    if key not in namelist and default is not None:
        return default
    text = " ".join(namelist.get(key, []))
    if not _INTEGER.fullmatch(text):
        raise ValueError(f"its header needs one whole number for {key}")
    return int(text)


def _fortran_float(text: str) -> float:
    """Return a number as Fortran writes it: 1D-9 for 1E-9, and 1.0-100 for 1E-100."""
    mantissa = text[:-4]
    exponent = text[-4:]  # if it is a sign and three digits
    lacks_letter = exponent.startswith(("+", "-")) and mantissa[-1:].isdigit()
    if lacks_letter:
        return float(f"{mantissa}E{exponent}")
    return float(text.replace("D", "E"))


def _entry(number: int, line: str, size: int) -> tuple[float, int, int, int, int]:
    """Return the value and the indices p, q, r, s on line `number`, in a file of NORB=`size`."""
    try:
        text, *indices = line.replace(",", " ").split()
        value = _fortran_float(text)
        p, q, r, s = map(int, indices)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise ValueError(
            f"line {number}, {line[:_SHOWN]!r}, is cut off, or is not a real number and four "
            "indices"
        )
    if max(p, q, r, s) > size:
        raise ValueError(f"line {number} has an index above NORB={size}, as if unrestricted")
    if min(p, q, r, s) > 0:
        return value, p, q, r, s
    is_one_electron = p > 0 and q > 0
    is_energy = p >= 0 and q == 0  # an orbital's, or the constant
    if r != 0 or s != 0 or not (is_one_electron or is_energy):
        raise ValueError(f"the indices of line {number} name no integral; orbitals count from 1")
    return value, p, q, r, s


def _check_complete(found: Integrals, is_constant: Array) -> None:
    """Refuse a file that seems cut off. `is_constant` tells of each line whether it is 0 0 0 0."""
    # Most programs write the constant last. Otherwise every orbital must have had its turn.
    has_every_orbital = found.one.diagonal().all() and np.einsum("pppp->p", found.two).all()
    if not is_constant.any() or not (is_constant[-1] or has_every_orbital):
        raise ValueError(
            "it seems cut off, as it does not end with the constant. If it is whole and has "
            "none, add the line `0.0 0 0 0 0`"
        )
    if found.two.any() and not found.one.any():
        raise ValueError("it seems cut off, as it has no one-electron integrals")
