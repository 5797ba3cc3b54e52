"""Read an FCIDUMP file: a Fortran namelist, and then lines of a value and four indices.

The orbitals count from 1. `p q r s` is (pq|rs), `p q 0 0` a one-electron integral, `p 0 0 0` an
orbital's energy and `0 0 0 0` the constant. The value may be followed by an imaginary part.

The errors of the private functions are clauses, which `naming` makes into sentences.
"""

import codecs
import gzip
import io
import math
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count, islice
from pathlib import Path
from typing import NamedTuple, TextIO

import numpy as np

from pl_mpsprep._linalg import Array

MAX_FILE_ORBITALS = 64
"""All the integrals of a file are held in one dense array, of this size to the fourth power."""

_Lines = Iterator[tuple[int, str]]
"""Each line's number, and its text in capitals."""

_Namelist = dict[str, list[str]]
"""The values that follow each key of the header."""

_SEPARATORS = str.maketrans("(,)", "   ")  # as in Fortran's complex number (0.5,0.0)
_COMMENT = re.compile("[!#].*")
_QUOTED = re.compile("'.*?'|\".*?\"")
_NAMELIST = re.compile(r"[&$]FCI(?P<body>.*?)(?:/|[&$]END|[&$]$)(?P<after>.*)")
_KEY = re.compile(r"([A-Z]\w*)(?:\(1\))?\s*=")  # as NORB= or ORBSYM(1)=
_SWITCHED_OFF = re.compile(r"\.?F.*|(\d+\*)?0")  # as .FALSE., F, 0 or 2*0
_INTEGER = re.compile(r"[+-]?\d+")
_REPEATED_INTEGER = re.compile(r"(?:(\d{1,2})\*)?(-?\d+)")  # Fortran's 3*1 is 1, 1, 1

_HEADER_LINES = 200  # after which a file without a header is given up
_SHOWN = 80  # characters of a bad line, in an error
_NO_IMAGINARY_PART = 1e-9  # hartree; a smaller one is the rounding of a complex program

# A small gzip file can unpack to any size, so the text is limited, in characters.
_SPARE_TEXT = 2**22  # for the header and for comments
_TEXT_OF_A_LINE = 200  # for each choice of four indices
_MAX_TEXT = 2**30  # in all

UNRESTRICTED = "it is unrestricted; write the integrals of RHF, ROHF or CASSCF orbitals"
_UNREADABLE = {  # switches in the header, each with the reason why it must be off
    "UHF": UNRESTRICTED,
    "IUHF": UNRESTRICTED,
    "TREL": "it holds the complex integrals of spinors",
    "SYMLZ": "its orbitals are complex",
    "ST": "its Hamiltonian is not Hermitian",
}


class Header(NamedTuple):
    """What a file says of its molecule."""

    orbitals: int  # NORB
    up: int  # electrons, from NELEC and MS2; at least as many as are down
    down: int
    irreps: list[int]  # ORBSYM: of each orbital, or none
    irrep: int  # ISYM: of the state
    is_general: bool  # IGENERAL: no two-electron integral is left out for its symmetry


class Entries(NamedTuple):
    """The lines after the header, in their order."""

    values: Array
    indices: Array  # (lines, 4)


def header(path: Path) -> Header:
    """Return the header, and read no further."""
    with naming(path), _opened(path, _SPARE_TEXT) as lines:
        return _read_header(lines)


def entries(path: Path, size: int) -> Entries:
    """Return the lines after the header of a file with NORB=`size`."""
    limit = min(_SPARE_TEXT + _TEXT_OF_A_LINE * (size + 1) ** 4, _MAX_TEXT)
    with naming(path), _opened(path, limit) as lines:
        _read_namelist(lines)
        rows = np.fromiter((_entry(number, line, size) for number, line in lines), (float, 5))
    return Entries(rows[:, 0], rows[:, 1:].astype(int))


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Make the clause of an error into a sentence that names the file."""
    opening = f"Cannot read {path} as an FCIDUMP file"
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{opening}: {error}.") from None
    except (EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise ValueError(f"{opening}: it is cut off, damaged or not gzip ({error}).") from None


@contextmanager
def _opened(path: Path, limit: int) -> Iterator[_Lines]:
    """Yield the numbered lines that hold more than a comment, up to `limit` characters."""
    with gzip.open(path) if path.suffix.lower() == ".gz" else path.open("rb") as file:
        is_wide = file.peek(2).startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        encoding = "utf-16" if is_wide else "utf-8-sig"
        with io.TextIOWrapper(file, encoding, errors="replace") as text:
            yield _meaningful_lines(text, limit)


def _meaningful_lines(file: TextIO, limit: int) -> _Lines:
    """Yield the number and the text of each line, without comments and blank lines."""
    left = limit
    for number in count(1):
        line = file.readline(_SPARE_TEXT + 1)
        if not line:
            return
        left -= len(line)
        if left < 0 or len(line) > _SPARE_TEXT:
            raise ValueError(
                f"its unpacked size is too large: the limit is {limit:,} characters, and "
                f"{_SPARE_TEXT:,} in one line"
            )
        text = _COMMENT.sub("", line).strip().upper()
        if text:
            yield number, text


def _read_header(lines: _Lines) -> Header:
    """Take the header's lines from `lines`, and return what they say, once it is checked."""
    namelist = _read_namelist(lines)
    for key, cause in _UNREADABLE.items():
        if _is_on(namelist, key):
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
    for times, irrep in _REPEATED_INTEGER.findall(" ".join(namelist.get("ORBSYM", []))):
        repeats = int(times) if times else 1
        irreps += [int(irrep)] * repeats
    if min(irreps, default=0) < 0:  # as Dice marks the orbitals of a linear molecule
        raise ValueError("by the signs in its ORBSYM, its orbitals are complex")
    state_irrep = _integer(namelist, "ISYM", default=1)
    return Header(size, up, down, irreps, state_irrep, _is_on(namelist, "IGENERAL"))


def _is_on(namelist: _Namelist, key: str) -> bool:
    """Tell whether a switch is in the header, and is on."""
    return not all(_SWITCHED_OFF.fullmatch(value) for value in namelist.get(key, []))


def _read_namelist(lines: _Lines) -> _Namelist:
    """Take lines up to the end of the namelist, and return its values, without quoted text.

    This advances the iterator `lines`, which then starts at the first integral. ValueError is
    raised if there is no header.
    """
    text = ""
    for _, line in islice(lines, _HEADER_LINES):
        text += " " + _QUOTED.sub("", line)
        found = _NAMELIST.search(text)
        if found:
            break
    else:
        raise ValueError(
            "it must begin with a header from &FCI to / or &END. If it is compressed, it must be "
            "by gzip, with a name that ends in .gz"
        )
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
    """Return the value and the indices p, q, r, s on line `number`, in a file of NORB=`size`.

    ValueError is raised for a line that is no real number with the four indices of an integral.
    """
    try:
        fields = line.translate(_SEPARATORS).split()
        imaginary = _fortran_float(fields.pop(1)) if len(fields) == 6 else 0.0
        text, *indices = fields
        value = _fortran_float(text)
        p, q, r, s = map(int, indices)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise ValueError(
            f"line {number}, {line[:_SHOWN]!r}, is cut off, or is not a real number and four "
            "indices"
        )
    if not abs(imaginary) < _NO_IMAGINARY_PART:
        raise ValueError(
            f"the value of line {number}, {line[:_SHOWN]!r}, is not a real number: it is complex, "
            "or has a decimal comma"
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
