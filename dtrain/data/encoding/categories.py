"""Text that must not become a category by accident, and the levels of the rest."""

import re
import warnings
from collections.abc import Iterable, Mapping, Sequence

from dtrain.data.text.words import alike, in_order
from dtrain.errors import InputError, listing
from dtrain.limits import MAX_LEVELS

_FEW = 10  # so many levels are never suspect
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    rf"(\d{{1,4}}[-/.] ?\d\d?[-/.] ?\d{{1,4}}|\d\d?:\d\d|\d\d?\.?[- ]{_MONTH}[- ]\d\d|{_MONTH} \d\d?,? \d{{4}}).*",
    re.IGNORECASE,
)
_AMOUNT = re.compile(r"[-+(<>~]?\s*[$€£¥]?\s*[-+]?\d[\d.,' ]*[^\d]{0,6}")


def check_site_levels(levels: Sequence[str], cells: int, where: str, is_declared: bool) -> None:
    """Before they leave their site: so names and IDs never do. A message quotes none of them."""
    if len(levels) > MAX_LEVELS:
        raise InputError(
            f"{where} has {len(levels):,} different values, and a category at most {MAX_LEVELS:,}: "
            "leave the column out with --drop, or merge its levels"
        )
    if is_declared:
        return
    if 2 * sum(bool(_DATE.fullmatch(level)) for level in levels) > len(levels):
        raise _refusal(where, "holds dates or times", "write it as a number")
    if len(levels) > _FEW and 2 * sum(bool(_AMOUNT.fullmatch(level)) for level in levels) > len(levels):
        raise _refusal(where, "holds numbers with a unit or a sign", "write the bare numbers")
    if len(levels) > max(_FEW, 0.9 * cells):
        raise _too_varied(where, len(levels), cells)


def agree_on_levels(files: Iterable[Sequence[str]], cells: int, where: str, is_declared: bool) -> list[str]:
    levels = in_order({level for own in files for level in own})
    check_site_levels(levels, cells, where, is_declared)
    is_varied = len(levels) > max(_FEW, cells / 2) or len(levels) > max(5 * _FEW, cells / 10)
    if not is_declared and (is_varied or len(levels) == cells > 2):
        raise _too_varied(where, len(levels), cells)
    for group in alike(levels):
        warnings.warn(
            f"{where}: the levels {listing(map(repr, group))} differ only in case, blanks or spelling, and count "
            "apart; write them alike if they are one",
            stacklevel=2,
        )
    return levels


def warn_of_unshared_levels(of: str, levels_by_site: Mapping[str, Sequence[str]]) -> None:
    """Where some sites have no level in common with the others, they may write one thing in two ways."""
    apart = dict(levels_by_site)
    first = next(iter(apart))
    shared = set(apart.pop(first))
    while linked := [site for site, levels in apart.items() if not shared.isdisjoint(levels)]:
        for site in linked:
            shared.update(apart.pop(site))
    if apart:
        other = next(iter(apart))
        warnings.warn(
            f"the sites share no level of {of}: {first} has {listing(map(repr, levels_by_site[first]))}"
            f", and {other} has {listing(map(repr, apart[other]))}; if these mean the same, write them alike",
            stacklevel=2,
        )


def _too_varied(where: str, levels: int, cells: int) -> InputError:
    return _refusal(where, f"looks like names, IDs or free text ({levels:,} different values in {cells:,} rows)", "")


def _refusal(where: str, cause: str, fix: str) -> InputError:
    return InputError(
        f"{where} {cause}: leave it out with --drop, {fix + ', ' if fix else ''}or pass it to --categorical "
        "if its values are levels"
    )
