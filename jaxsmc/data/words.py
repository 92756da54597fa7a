"""Runs of bases packed in one integer, a word. Place 0, the leftmost, has the lowest bits.

Every function takes integers, NumPy arrays and JAX arrays alike.
"""

from typing import Any

BASE_BITS = 3  # two for the base, and one that marks it unknown
UNKNOWN_BASE = 4
_CODE_MASK = (1 << BASE_BITS) - 1


def placed(code: Any, place: Any) -> Any:
    """The word that holds ``code`` at a place, and zeros elsewhere."""
    return code << (place * BASE_BITS)


def from_place(word: Any, place: Any) -> Any:
    """The word without the places before this one."""
    return word >> (place * BASE_BITS)


def first_places(word: Any, count: int) -> Any:
    return word & (placed(1, count) - 1)


def code_at(word: Any, place: Any) -> Any:
    """A base, or ``UNKNOWN_BASE``."""
    return from_place(word, place) & _CODE_MASK


def base_at(word: Any, place: Any) -> Any:
    """A base. An unknown one reads as 0, so that it can index a table."""
    return from_place(word, place) & (UNKNOWN_BASE - 1)


def is_known_at(word: Any, place: Any) -> Any:
    return (from_place(word, place) & UNKNOWN_BASE) == 0


def with_base(word: Any, place: Any, base: Any) -> Any:
    return (word & ~placed(_CODE_MASK, place)) | placed(base, place)


def unknown_word(count: int) -> int:
    return sum(placed(UNKNOWN_BASE, place) for place in range(count))
