"""Labels and levels: how they are spelt, when two are the same, and which classes they make."""

import re
import unicodedata
import warnings
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from dtrain.data.numbers import parse
from dtrain.data.table import label_text
from dtrain.errors import InputError, LocalWarning, listing, unknown

_CODE = re.compile(r"[-+]?(0\d+(\.\d*)?|\d*\.\d*[1-9]0+|\d{16,})")  # 007 and 1.10, or too long for a float


def spelt(word: str, decimal: str) -> str:
    """A word as it is, and so a code. Any other number in one way: `+1` and `1.0` as `1`."""
    if (number := parse(word, decimal)) is None:
        return word
    dotted = word.replace(",", ".") if decimal == "," and "." not in word else word
    return dotted if _CODE.fullmatch(dotted) or np.isinf(number) else label_text(number)


def labels_of(words: Sequence[str], decimal: str, source: str) -> np.ndarray:
    """A file's distinct labels, of which an empty one is a gap: as numbers, if that loses no spelling."""
    labels = [spelt(word, decimal) for word in words]
    counts = Counter(filter(None, labels))
    if merged := sorted(word for word, label in zip(words, labels, strict=True) if counts[label] > 1):
        warnings.warn(
            f"{source}: labels of one value count as one class: {listing(merged)}", LocalWarning, stacklevel=2
        )
    if all(map(_is_plain_number, counts)):
        return np.array([float(label or "nan") for label in labels])
    return np.array(labels)


def in_order(words: Iterable[str]) -> list[str]:
    """By value if all are numbers."""
    values = {word: parse(word, ".") for word in words}
    return sorted(values) if None in values.values() else sorted(values, key=lambda word: (values[word], word))


def folded(word: str) -> str:
    """What is left without letter case, blanks, a final full stop and a number's spelling."""
    number = parse(word, ".")
    bare = "".join(unicodedata.normalize("NFKC", word).split()).casefold().removesuffix(".")
    return bare if number is None else label_text(number)


def alike(words: Iterable[str]) -> list[list[str]]:
    """The groups of words that only `folded` makes the same."""
    groups: dict[str, list[str]] = {}
    for word in dict.fromkeys(words):
        groups.setdefault(folded(word), []).append(word)
    return [group for group in groups.values() if len(group) > 1]


def agree_on_labels(files: Sequence[Sequence[Any]]) -> list[Any]:
    """The sorted labels of all files. Spellings are one label, unless some file tells them apart."""
    labels = [label for own in files for label in own]
    if not any(isinstance(label, str) for label in labels):
        return sorted(set(labels))
    spellings, others = [{*map(label_text, own)} for own in files], set()
    for group in alike(map(label_text, labels)):
        if any(len(own.intersection(group)) > 1 for own in spellings):
            warnings.warn(f"labels that differ only in spelling count as classes apart: {listing(group)}", stacklevel=2)
        else:
            warnings.warn(f"the files' labels {listing(map(repr, group))} are matched as {group[0]!r}", stacklevel=2)
            others.update(group[1:])
    words = in_order(set.union(*spellings) - others)
    return [*map(float, words)] if all(map(_is_plain_number, words)) else words


def places_among(known: Sequence[Any], labels: Sequence[Any], source: str | None) -> list[int]:
    """Each label's place, or -1. With a `source`, a match by another spelling gets a warning."""
    exact = {label_text(label): place for place, label in enumerate(known)}
    counts = Counter(map(folded, exact))
    loose = {folded(word): place for word, place in exact.items() if counts[folded(word)] == 1}
    words = [label_text(label) for label in labels]
    places = [exact.get(word, loose.get(folded(word), -1)) for word in words]
    pairs = [
        f"{w!r} as {label_text(known[p])!r}" for w, p in zip(words, places, strict=True) if p >= 0 and w not in exact
    ]
    if pairs and source:
        warnings.warn(f"{source}: the labels are matched, {listing(pairs)}", LocalWarning, stacklevel=2)
    return places


def two_classes(labels: Sequence[Any], positive: Sequence[str]) -> tuple[list[Any], list[int]]:
    """The classes, and the class of each label. Two labels keep their names; more become 0 and 1."""
    places = places_among(labels, positive, None)
    for word in (word for word, place in zip(positive, places, strict=True) if place < 0):
        raise unknown("label in --positive", word, map(label_text, labels))
    sides = [int(place in places) for place in range(len(labels))]
    if all(sides):
        raise InputError(
            f"--positive names all labels ({listing(map(label_text, labels))}): leave some for the other class"
        )
    return [labels[sides.index(0)], labels[sides.index(1)]] if len(labels) == 2 else [0.0, 1.0], sides


def _is_plain_number(word: str) -> bool:
    return (number := parse(word, ".")) is not None and label_text(number) == word
