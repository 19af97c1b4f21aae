"""Matching columns by name."""

import fnmatch
import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import lru_cache
from typing import Protocol

from fedsparse.errors import InputError, ProtocolError
from fedsparse.text import from_cell, listing

# An Ensembl ID's version, and the letters in front of a chromosome's number in a variant's place.
_ENSEMBL_VERSION = re.compile(r"(?<=^ens)([a-z]*[gtp]\d{11})\.\d+", re.MULTILINE)
_CHR = re.compile(r"^chr(?=(\d{1,2}|[xy]|mt?):\d)", re.MULTILINE)
# ASCII with no blank, apostrophe or backslash, and a name on each line.
_PLAIN_NAMES = re.compile(r"[\n!-&(-\[\]-~]*")
COMPLEMENT = str.maketrans("ACGT", "TGCA")
# Their two strands have the same pair of alleles.
AMBIGUOUS = ("A/T", "C/G")

Key = Callable[[str], str]


def key(name: str) -> str:
    """Names match whatever their case, spacing or Unicode form. Ensembl IDs match whatever their
    versions, and chr1:500 matches 1:500."""
    if name.isascii() and name.isidentifier():
        return name.lower()
    return _folded(name)


@lru_cache(maxsize=2**20)
def _folded(name: str) -> str:
    return _CHR.sub("", _ENSEMBL_VERSION.sub(r"\1", _plain_key(name)))


def _plain_key(name: str) -> str:
    return "".join(unicodedata.normalize("NFC", from_cell(name.strip())).casefold().split())


def each_key(names: Iterable[str]) -> list[str]:
    """The same as `key` gives. Many plain names are done at once, which is five times as quick."""
    names = list(names)
    text = "\n".join(names)
    if not _PLAIN_NAMES.fullmatch(text) or text.count("\n") != len(names) - 1:
        return list(map(key, names))
    text = text.lower()
    text = _ENSEMBL_VERSION.sub(r"\1", text) if "ens" in text else text
    return (_CHR.sub("", text) if "chr" in text else text).split("\n")


def keys(names: Iterable[str]) -> set[str]:
    return set(each_key(names))


@lru_cache(maxsize=1024)
def matcher(entries: tuple[str, ...]) -> Callable[[str], bool]:
    """Tells whether a name is one of these. In an entry, * stands for any text."""
    exact = keys(entries)
    # Names often hold brackets and question marks, which therefore mean nothing.
    patterns = [re.sub(r"[\[?]", r"[\g<0>]", _spaced(entry)) for entry in entries if "*" in entry]
    fits = re.compile("|".join(map(fnmatch.translate, patterns))).match
    return lambda name: key(name) in exact or bool(patterns and fits(_spaced(name)))


def _spaced(name: str) -> str:
    """Blanks count in a pattern, so that `Intensity *` does not match `Intensity`."""
    return " ".join(unicodedata.normalize("NFC", name).casefold().split())


def numbered(count: int) -> list[str]:
    """The names of columns that have none."""
    return [f"x{position}" for position in range(1, count + 1)]


def require_offered(asked: Sequence[str], offered: Sequence[str]) -> None:
    if asked and asked == offered:
        return
    if not asked or len(wanted := keys(asked)) < len(asked) or not wanted <= keys(offered):
        raise ProtocolError("columns were asked for that this site did not offer")


class Offered(Protocol):
    @property
    def columns(self) -> Sequence[str]: ...

    @property
    def alleles(self) -> Sequence[str]:
        """Empty, or one for each column."""


def agree(
    offers: Mapping[str, Offered],
    *,
    common: bool,
    notice: Callable[[str], None] = lambda _: None,
    as_before: bool = False,
) -> tuple[str, ...]:
    """The columns to use, in the order and spelling of the first site.

    Release 0.2, `as_before`, matched fewer spellings and did not notice another strand.
    """
    one, *rest = offers.values()
    if all((other.columns, other.alleles) == (one.columns, one.alleles) for other in rest):
        whole = len(one.alleles) in (0, len(one.columns))
        if whole and 0 < len(one.columns) == len(keys(one.columns)):
            return tuple(one.columns)
    match = _plain_key if as_before else key
    pairs = _pairs_of_alleles(offers, match)
    clashes = {variant: seen for variant, seen in pairs.items() if len(seen) > 1}
    flipped = 0 if as_before else sum(map(_are_complements, clashes.values()))
    if clashes and not common:
        raise _clashing(clashes, flipped)
    left_out = set(clashes)
    if flipped:
        left_out |= {variant for variant, seen in pairs.items() if next(iter(seen)) in AMBIGUOUS}
        notice(
            f"the sites differ in strand at {flipped} variant(s). A flip of an A/T or C/G variant "
            f"cannot be seen, so those {len(left_out) - len(clashes)} are left out too. To keep "
            "the flipped ones, put all files on one strand."
        )
    named = {site: offer.columns for site, offer in offers.items()}
    held = {site: set(map(match, names)) for site, names in named.items()}
    spelling = {match(name): name for names in reversed(list(named.values())) for name in names}
    shared = set.intersection(*held.values())
    shared -= {k for k in shared if k.rpartition("_")[0] in left_out} if left_out else set()
    if len(shared) < len(spelling) and not (common and shared):
        raise _differing(held, spelling, len(shared), genotypes=_has_variants(offers))
    first, *others = dict.fromkeys(named.values())
    if any(_plain_key(n) != _plain_key(spelling[match(n)]) for names in others for n in names):
        notice("names were matched without their Ensembl versions, or the chr of a chromosome")
    return tuple({match(name): name for name in first if match(name) in shared}.values())


def _has_variants(offers: Mapping[str, Offered]) -> bool:
    return any(offer.alleles for offer in offers.values())


def _differing(
    held: Mapping[str, set[str]], spelling: Mapping[str, str], shared: int, *, genotypes: bool
) -> InputError:
    lacks = [
        f"{site!r} lacks {listing(name for k, name in spelling.items() if k not in has)}"
        for site, has in held.items()
        if len(has) < len(spelling)
    ]
    if shared:
        remedy = (
            f"Pass --common-columns to use the {shared} that all have. If some are one column "
            "under two names, rename them or give a --dictionary with aliases."
        )
    elif genotypes:
        remedy = (
            "They have none in common. Name the variants alike at all sites, on one genome build, "
            "as plink2 --set-all-var-ids '@:#' --make-bed does."
        )
    else:
        remedy = (
            "They have none in common. `fedsparse check FILE` shows each file's columns. If those "
            "are samples, add or drop --transpose. If they are other names for the same things, "
            "give a --dictionary with aliases, or --gene-names for single cells."
        )
    return InputError(f"The sites' numeric columns differ: {'; '.join(lacks[:8])}. {remedy}")


def other_alleles(offers: Iterable[Offered], names: Sequence[str]) -> tuple[str, ...]:
    """Of agreed columns, if any of these offers is of variants."""
    for offer in offers:
        if offer.alleles:
            other = dict(zip(map(key, offer.columns), offer.alleles, strict=True))
            return tuple(other[key(name)] for name in names)
    return ()


def _pairs_of_alleles(offers: Mapping[str, Offered], match: Key) -> dict[str, dict[str, str]]:
    """By the key of each variant's ID, its pairs and where each was seen. Empty if all agree."""
    distinct = {(o.columns, o.alleles): site for site, o in offers.items() if o.alleles}
    pairs: dict[str, dict[str, str]] = {}
    for (names, alleles), site in distinct.items():
        if len(names) != len(alleles):
            raise ProtocolError(f"Site {site!r} did not give each variant its alleles.")
        for name, other in zip(names, alleles, strict=True) if len(distinct) > 1 else ():
            variant, _, counted = name.rpartition("_")
            pairs.setdefault(match(variant), {}).setdefault(f"{counted}/{other}", site)
    return pairs


def _are_complements(seen: Mapping[str, str]) -> bool:
    first, *others = (sorted(pair.split("/")) for pair in seen)
    return sorted(allele.translate(COMPLEMENT) for allele in first) in others


def _clashing(clashes: Mapping[str, Mapping[str, str]], flipped: int) -> InputError:
    said = (
        f"{variant} is {' and '.join(f'{pair} at {site}' for pair, site in seen.items())}"
        for variant, seen in clashes.items()
    )
    cause = f" At {flipped} of them a site has the other strand." if flipped else ""
    too = ", and all A/T and C/G variants, whose strand cannot be told" if flipped else ""
    return InputError(
        f"The sites give {len(clashes)} variant(s) different pairs of alleles: {listing(said, 4)}."
        f"{cause} Put all files on one strand and genome build, or pass --common-columns to leave "
        f"these out{too}."
    )
