"""Names, labels and levels: how they are spelt, and when two are the same."""

import re
import unicodedata
from collections.abc import Iterable

import numpy as np

from dtrain.data.text.numbers import TRUTHS, parse
from dtrain.data.text.spreadsheet import unescaped

_CODE = re.compile(r"[-+]?(0\d+(\.\d*)?|\d*\.\d*[1-9]0+|\d{16,})")  # 007 and 1.10, or too long for a float


def tidy(text: str) -> str:
    return unescaped(unicodedata.normalize("NFC", text.strip()))


def label_text(label: object) -> str:
    """A label as the user would write it: 1, not 1.0."""
    return repr(float(label) + 0.0).removesuffix(".0") if isinstance(label, float) else str(label)


def spelt(word: str, decimal: str) -> str:
    """A word as it is, and so a code. Any other number in one way: `+1` and `1.0` as `1`."""
    if (number := parse(word, decimal)) is None:
        return word
    dotted = word.replace(",", ".") if decimal == "," and "." not in word else word
    return dotted if _CODE.fullmatch(dotted) or np.isinf(number) else label_text(number)


def is_plain_number(word: str) -> bool:
    """Whether nothing of its spelling is lost in a float."""
    number = parse(word, ".")
    return number is not None and label_text(number) == word


def in_order(words: Iterable[str]) -> list[str]:
    """By value if all are numbers."""
    values = {word: parse(word, ".") for word in words}
    return sorted(values) if None in values.values() else sorted(values, key=lambda word: (values[word], word))


def folded(word: str) -> str:
    """What is left without letter case, blanks, a final full stop and a number's spelling. True is 1."""
    number = parse(word, ".")
    bare = "".join(unicodedata.normalize("NFKC", word).split()).casefold().removesuffix(".")
    number = TRUTHS.get(bare, number)
    return bare if number is None else label_text(number)


def alike(words: Iterable[str]) -> list[list[str]]:
    """The groups of words that only `folded` makes the same."""
    groups: dict[str, list[str]] = {}
    for word in dict.fromkeys(words):
        groups.setdefault(folded(word), []).append(word)
    return [group for group in groups.values() if len(group) > 1]


def mixes_truths_and_digits(labels: Iterable[str]) -> bool:
    """Whether there are two classes at most, written both as True or False and as 1 or 0."""
    words = set(labels)
    digits = words & {"0", "1"}
    return bool(digits) and digits != words and all(word.lower() in TRUTHS for word in words - digits)
