"""Seeded damage to the text of files."""

import contextlib
import itertools
import random
import re

from jaxsmc import InputError

PIECES = [*"\n\t ,;|.-!#>[]{}()'\"=0G\0ßé²٣\u2028", "", "-1", "1e999", "9" * 30, "NA", "//", "\n\n"]


def damaged(text, draw):
    for _ in range(draw.randint(1, 3)):
        parts = re.split(draw.choice([r"(?<=\n)", r"(?<=\s)", r"\b", ""]), text)
        # Most of a format's grammar stands in its first lines.
        place = int(len(parts) * draw.random() ** 2)
        other = draw.choice([draw.choice(PIECES), draw.choice(parts), ""])
        parts[place : place + draw.choice([0, 1, 1, 1, 2, len(parts)])] = [other]
        text = "".join(parts)
    return text


def fuzz(texts, reader, rounds, seed=0):
    """How many of the damaged texts were read."""
    draw, count = random.Random(seed), 0
    for text in itertools.islice(itertools.cycle(texts), rounds):
        with contextlib.suppress(InputError):
            reader(damaged(text, draw), draw)
            count += 1
    return count
