"""Matching columns by name."""

import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache

from fedsparse.errors import InputError, ProtocolError
from fedsparse.text import from_cell, listing


@lru_cache(maxsize=2**17)
def key(name: str) -> str:
    """Names match whatever their case, spacing or Unicode form."""
    return "".join(unicodedata.normalize("NFC", from_cell(name.strip())).casefold().split())


def keys(names: Iterable[str]) -> set[str]:
    return {key(name) for name in names}


def require_offered(asked: Sequence[str], offered: Sequence[str]) -> None:
    if not asked or len(keys(asked)) < len(asked) or not keys(asked) <= keys(offered):
        raise ProtocolError("columns were asked for that this site did not offer")


def agree(offers: Mapping[str, Sequence[str]], *, common: bool) -> tuple[str, ...]:
    """The columns to use, in the order and spelling of the first site."""
    held = {site: keys(names) for site, names in offers.items()}
    spelling = {key(name): name for names in reversed(list(offers.values())) for name in names}
    shared = set.intersection(*held.values())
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
    return tuple({key(n): n for n in next(iter(offers.values())) if key(n) in shared}.values())
