"""Matching columns by name."""

import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from typing import Protocol

from fedsparse.errors import InputError, ProtocolError
from fedsparse.text import from_cell, listing


def key(name: str) -> str:
    """Names match whatever their case, spacing or Unicode form."""
    if name.isascii() and name.isidentifier():
        return name.lower()
    return _folded(name)


@lru_cache(maxsize=2**20)
def _folded(name: str) -> str:
    return "".join(unicodedata.normalize("NFC", from_cell(name.strip())).casefold().split())


def keys(names: Iterable[str]) -> set[str]:
    return {key(name) for name in names}


def require_offered(asked: Sequence[str], offered: Sequence[str]) -> None:
    if not asked or len(wanted := keys(asked)) < len(asked) or not wanted <= keys(offered):
        raise ProtocolError("columns were asked for that this site did not offer")


class Offered(Protocol):
    @property
    def columns(self) -> Sequence[str]: ...

    @property
    def alleles(self) -> Sequence[str]:
        """Empty, or one for each column."""


def agree(offers: Mapping[str, Offered], *, common: bool) -> tuple[str, ...]:
    """The columns to use, in the order and spelling of the first site."""
    clashes = _allele_clashes(offers)
    if clashes and not common:
        raise InputError(
            f"The sites give {len(clashes)} variant(s) different pairs of alleles: "
            f"{listing(clashes.values(), 4)}. Pass --common-columns to leave them out, or put all "
            "files on one strand and genome build."
        )
    named = {site: offer.columns for site, offer in offers.items()}
    held = {site: keys(names) for site, names in named.items()}
    spelling = {key(name): name for names in reversed(list(named.values())) for name in names}
    shared = set.intersection(*held.values())
    shared -= {k for k in shared if k.rpartition("_")[0] in clashes} if clashes else set()
    if len(shared) < len(spelling) and not (common and shared):
        lacks = [
            f"{site!r} lacks {listing(name for k, name in spelling.items() if k not in has)}"
            for site, has in held.items()
            if len(has) < len(spelling)
        ]
        remedy = (
            f"Pass --common-columns to use the {len(shared)} that all have, or rename them."
            if shared
            else "They have none in common: check the headers, or pass --transpose if each row "
            "is a feature, as in a genes-by-samples file."
        )
        raise InputError(f"The sites' numeric columns differ: {'; '.join(lacks[:8])}. {remedy}")
    return tuple({key(n): n for n in next(iter(named.values())) if key(n) in shared}.values())


def other_alleles(offers: Iterable[Offered], names: Sequence[str]) -> tuple[str, ...]:
    """Of agreed columns, if any of these offers is of variants."""
    for offer in offers:
        if offer.alleles:
            other = dict(zip(map(key, offer.columns), offer.alleles, strict=True))
            return tuple(other[key(name)] for name in names)
    return ()


def _allele_clashes(offers: Mapping[str, Offered]) -> dict[str, str]:
    """A description of each, by the key of the variant's ID."""
    distinct = {(o.columns, o.alleles): site for site, o in offers.items() if o.alleles}
    seen: dict[str, tuple[str, str]] = {}
    clashes = {}
    for (names, alleles), site in distinct.items():
        if len(names) != len(alleles):
            raise ProtocolError(f"Site {site!r} did not give each variant its alleles.")
        for name, other in zip(names, alleles, strict=True) if len(distinct) > 1 else ():
            variant, _, counted = name.rpartition("_")
            pair, where = seen.setdefault(key(variant), (own := f"{counted}/{other}", site))
            if pair != own:
                clashes[key(variant)] = f"{variant} is {pair} at {where} and {own} at {site}"
    return clashes
