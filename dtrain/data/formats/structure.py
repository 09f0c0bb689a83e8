"""Files that describe a structure: a graph's links, or groups of features."""

import re
from fractions import Fraction
from pathlib import Path
from xml.etree.ElementTree import ParseError

import networkx as nx

from dtrain.data.text.decoding import fields, meaningful_lines, read_text
from dtrain.data.text.numbers import is_missing, is_number
from dtrain.errors import InputError

_HEADERS = {("source", "target"), ("from", "to"), ("src", "dst"), ("u", "v"), ("node1", "node2")}


def read_graph(path: Path) -> nx.Graph:
    """A GraphML file, or a list with one link per line. Weights are ignored."""
    text = read_text(path)
    if text.lstrip().startswith("<"):
        try:
            graph = nx.parse_graphml(text.lstrip())
        except (ParseError, nx.NetworkXError, KeyError, ValueError) as error:
            raise InputError(f"{path} is not valid GraphML ({error}): export it again") from None
    else:
        graph = nx.Graph(_links(text, path))
    # Agents follow the sorted order of the nodes, in which 2 must come before 10.
    if all(map(_is_whole, graph)):
        return nx.relabel_nodes(graph, lambda node: int(Fraction(node)))
    return nx.relabel_nodes(graph, lambda node: _Natural(node))


def _is_whole(name: str) -> bool:
    """Also as `numpy.savetxt` writes it: 1.000e+01."""
    return bool(re.fullmatch(r"[-+]?\d+(\.\d*)?([eE][-+]?\d\d?)?", name)) and Fraction(name).denominator == 1


class _Natural(str):
    """A name that sorts by the value of the numbers in it."""

    def __lt__(self, other: str) -> bool:
        own, theirs = (re.sub(r"\d+", lambda digits: digits[0].zfill(20), str(name)) for name in (self, other))
        return own < theirs


def _links(text: str, path: Path) -> list[tuple[str, str]]:
    lines = meaningful_lines(re.sub(r"\Asep=.\n", "\n", text))
    rows = [(number, words) for number, line in lines if (words := _link_fields(line.partition("{")[0]))]
    numeric = [all(map(is_number, words[:2])) for _, words in rows]
    if rows and tuple(word.lower() for word in rows[0][1][:2]) in _HEADERS:
        del rows[0]
    elif any(numeric) and all(numeric[numeric.index(True) :]):
        # Text above numbered links is a title or a header, unless it names one of their nodes.
        first = numeric.index(True)
        nodes = {node for _, words in rows[first:] for node in words[:2]}
        rows = [row for row in rows[:first] if nodes & set(row[1][:2])] + rows[first:]
    has_numbers = any(numeric)  # among names, NA may be one
    for number, words in rows:
        lost = any(word.startswith("#") or (has_numbers and is_missing(word)) for word in words[:2])
        if lost or len(words) not in (2, 3) or not all(map(is_number, words[2:])):
            raise InputError(
                f"{path}, line {number}: {' '.join(words)[:60]!r} is no link: write two agents, as in '0 1'"
            )
    return [(words[0], words[1]) for _, words in rows]


def _link_fields(line: str) -> list[str]:
    """Where a delimiter parts the names, they may hold blanks."""
    if delimiter := next((mark for mark in "\t;," if mark in line), None):
        return [name for cell in line.split(delimiter) if (name := cell.strip().strip('"'))]
    return fields(line)


def read_groups(path: Path) -> list[list[int]]:
    """One group per line: its features, numbered from 0."""
    groups = []
    for number, line in meaningful_lines(read_text(path)):
        if not all(word.isdecimal() for word in fields(line)):
            raise InputError(f"{path}, line {number}: write a group as feature numbers from 0, as in '0 1 2'")
        groups.append([int(word) for word in fields(line)])
    return [group for group in groups if group]
