"""Read an FCIDUMP file: a Fortran namelist, and then lines of a value and four indices.

The orbitals count from 1. `p q r s` is (pq|rs), `p q 0 0` a one-electron integral, `p 0 0 0` an
orbital's energy and `0 0 0 0` the constant. What the symmetries of real orbitals give is left out.
"""

import codecs
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pl_mpsprep._linalg import Array

MAX_FILE_ORBITALS = 64

_Lines = Iterator[tuple[int, str]]
_COMMENT = re.compile("[!#].*")
_QUOTED = re.compile("'.*?'|\".*?\"")
_HEADER_LINES = 200
_ROUNDING = 1e-6  # by which two lines may differ on one integral
_UNRESTRICTED = "it is unrestricted; write the integrals of RHF, ROHF or CASSCF orbitals"
_UNREADABLE = {
    "UHF": _UNRESTRICTED,
    "IUHF": _UNRESTRICTED,
    "TREL": "it holds the complex integrals of spinors",
    "SYMLZ": "its orbitals are complex",
    "IGENERAL": "its integrals need not have the symmetries of real orbitals",
    "ST": "its Hamiltonian is not Hermitian",
}


class Header(NamedTuple):
    """NORB, the up and down electrons, ORBSYM and ISYM."""

    size: int
    up: int
    down: int
    irreps: list[int]
    irrep: int


@contextmanager
def _opened(path: Path) -> Iterator[_Lines]:
    """Yield the numbered lines that hold more than a comment, and name the file in any error."""
    with path.open("rb") as file:
        is_wide = file.read(2) in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
    with path.open(encoding="utf-16" if is_wide else "utf-8-sig", errors="replace") as file:
        texts = (_COMMENT.sub("", line).strip().upper() for line in file)
        try:
            yield ((number, text) for number, text in enumerate(texts, 1) if text)
        except ValueError as error:
            raise ValueError(f"Cannot read {path} as an FCIDUMP file: {error}.") from None


def _header(lines: _Lines) -> Header:
    text = ""
    for _, line in islice(lines, _HEADER_LINES):
        text += " " + _QUOTED.sub("", line)
        if found := re.search(r"[&$]FCI(.*?)(?:/|[&$]END|[&$]$)(.*)", text):
            break
    else:
        raise ValueError("it must begin with a header from &FCI to / or &END")
    if re.search(r"\d", found[2]):
        raise ValueError(f"{found[2].strip()[:80]!r} follows the header's end on the same line")
    parts = re.split(r"([A-Z]\w*)(?:\(1\))?\s*=", found[1])
    entries = {key: value.replace(",", " ").split() for key, value in zip(parts[1::2], parts[2::2])}
    for key, cause in _UNREADABLE.items():
        if any(not re.fullmatch(r"\.?F.*|(\d+\*)?0", value) for value in entries.get(key, [])):
            raise ValueError(f"by its {key}, {cause}")

    def number(key: str, default: int | None = None) -> int:
        value = " ".join(entries.get(key, [str(default)]))
        if not re.fullmatch(r"[+-]?\d+", value):
            raise ValueError(f"its header needs one whole number for {key}")
        return int(value)

    size, electrons = number("NORB"), number("NELEC")
    down, odd = divmod(electrons - abs(unpaired := number("MS2", electrons % 2)), 2)
    if odd or down < 0 or not 0 < electrons - down <= size:
        raise ValueError(f"NELEC={electrons} and MS2={unpaired} do not fit in NORB={size}")
    if size > MAX_FILE_ORBITALS:
        raise ValueError(
            f"NORB={size} is above the limit of {MAX_FILE_ORBITALS} orbitals; write the integrals "
            "of an active space"
        )
    runs = re.findall(r"(?:(\d{1,2})\*)?(-?\d+)", " ".join(entries.get("ORBSYM", [])))
    irreps = [int(irrep) for count, irrep in runs for _ in range(int(count or 1))]
    if min(irreps, default=0) < 0:  # as Dice marks the orbitals of a linear molecule
        raise ValueError("by the signs in its ORBSYM, its orbitals are complex")
    return Header(size, electrons - down, down, irreps, number("ISYM", 1))


def header(path: Path) -> Header:
    """Return the header, and read no further."""
    with _opened(path) as lines:
        return _header(lines)


def _entry(number: int, line: str, size: int) -> tuple[float, int, int, int, int]:
    """Return a line's value and its indices."""
    text, *indices = line.replace(",", " ").split() or [""]
    try:  # Fortran writes 1D-9 for 1E-9, and 1.0-100 for 1E-100.
        is_bare = text[-4:-3] in "+-" and text[-5:-4].isdigit()
        value = float(f"{text[:-4]}E{text[-4:]}" if is_bare else text.replace("D", "E"))
        p, q, r, s = map(int, indices)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise ValueError(
            f"line {number}, {line[:80]!r}, is cut off, or is not a real number and four indices"
        )
    if max(p, q, r, s) > size:
        raise ValueError(f"line {number} has an index above NORB={size}, as if unrestricted")
    if min(p, q, r, s) < 0 or (q and not p) or ((r or s) and not (q and r and s)):
        raise ValueError(f"the indices of line {number} name no integral; orbitals count from 1")
    return value, p, q, r, s


def integrals(path: Path) -> tuple[float, Array, Array]:
    """Return the constant, the one-electron integrals and (pq|rs)."""
    with _opened(path) as lines:
        size = _header(lines).size
        entries = np.fromiter((_entry(*line, size) for line in lines), (float, 5))
        values, (p, q, r, s) = entries[:, 0], entries[:, 1:].T.astype(int)
        if (p == 0).sum() > 1:  # Molpro ends the block of each spin with such a line
            raise ValueError(f"by its several lines with the indices 0 0 0 0, {_UNRESTRICTED}")
        table = np.zeros((size + 1,) * 4)
        for left in ((p, q), (q, p)):
            for right in ((r, s), (s, r)):
                table[*left, *right] = table[*right, *left] = values
        one, two = table[1:, 1:, 0, 0], table[1:, 1:, 1:, 1:]
        # Most programs write the constant last. Otherwise every orbital must have had its turn.
        is_full = one.diagonal().all() and np.einsum("pppp->p", two).all()
        if p.all() or (p[-1] and not is_full):
            raise ValueError(
                "it seems cut off, as it does not end with the constant. If it is whole and has "
                "none, add the line `0.0 0 0 0 0`"
            )
        if two.any() and not one.any():
            raise ValueError("it seems cut off, as it has no one-electron integrals")
        if (gaps := np.abs(table[p, q, r, s] - values) > _ROUNDING).any():
            raise ValueError(
                f"it has two values for the integral {entries[gaps][0, 1:].astype(int)} and its "
                "equals. It must be restricted, in real orbitals, and in the chemists' order"
            )
        return table[0, 0, 0, 0], one, two
