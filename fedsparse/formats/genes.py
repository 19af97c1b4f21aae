"""What the formats for single cells share: naming the genes, and telling them from other tags."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

from fedsparse.errors import InputError
from fedsparse.tables.base import Values
from fedsparse.tables.columns import key, keys
from fedsparse.tables.table import Table
from fedsparse.text import listing

Annotations = Mapping[str, Sequence[object]]
"""The columns that a file has for its genes, each with an entry for every gene."""

_KIND_COLUMNS, _GENE = ("feature_types", "feature_type"), "Gene Expression"
# What anndata and Seurat append to the second gene of one name.
_MADE_UNIQUE = re.compile(r"(.+)[-.]1")
_LONGEST_NAME = 1000


def table(
    source: str, values: Values, annotations: Annotations, usual: str, asked: str | None
) -> Table:
    """The genes are named by the annotation that was `asked` for, or else by the `usual` one."""
    if asked and asked not in annotations:
        raise InputError(
            f"its genes have no column {asked!r}. Give --gene-names one of {listing(annotations)}."
        )
    names = [" ".join(str(name).split()) for name in annotations[asked or usual]]
    tags = _no_genes(annotations)
    of_genes = keys(name for j, name in enumerate(names) if j not in tags) if tags else set()
    # An antibody is often named after its gene.
    names = [f"{n} tag" if j in tags and key(n) in of_genes else n for j, n in enumerate(names)]
    times = Counter(map(key, names))
    odd = [j for j, n in enumerate(names) if times[key(n)] > 1 or not 0 < len(n) <= _LONGEST_NAME]
    others = _fit_for_names(annotations, asked or usual)
    remedy = f"--gene-names {others[0]}, at every site" if others else ""
    fault = (
        f"the names {listing(dict.fromkeys(names[j][:60] for j in odd))} are duplicates, empty or "
        f"too long. Pass {remedy or '--common-columns to leave them out, or rename them'}"
        f"{', or --common-columns to leave them out' * bool(remedy)}."
    )
    return Table(
        source,
        names,
        values,
        unsuited=tags,
        faults=dict.fromkeys(odd, fault),
        ambiguous=frozenset(odd),
        doubts=list(_doubts(names, others)),
    )


def _fit_for_names(annotations: Annotations, used: str) -> list[str]:
    """The columns of distinct words, those with identifiers first."""
    found = [
        name
        for name, column in annotations.items()
        if name != used
        and all(isinstance(entry, str) and entry and not entry.isdigit() for entry in column)
        and len(set(column)) == len(column)
    ]
    return sorted(found, key=lambda name: "id" not in name.casefold())


def _no_genes(annotations: Annotations) -> dict[int, str]:
    """Antibody tags and the like, whose large counts would change each cell's total."""
    kinds = next((annotations[name] for name in _KIND_COLUMNS if name in annotations), ())
    if _GENE not in kinds:
        return {}
    return {j: f"{kind}, not gene expression" for j, kind in enumerate(kinds) if kind != _GENE}


def _doubts(names: list[str], others: list[str]) -> Iterator[str]:
    remedy = "Name the genes by identifiers that all sites share."
    if others:
        remedy = f"Pass --gene-names {others[0]} to match them by that column of the file."
    counting = ([str(first + j) for j in range(len(names))] for first in (0, 1))
    if len(names) > 1 and names in counting:
        yield (
            "the genes are named by their row numbers, so sites are matched by position, which is "
            f"wrong unless all files list the genes in one order. {remedy}"
        )
    held = keys(names)
    if twins := [
        n for n in names if (match := _MADE_UNIQUE.fullmatch(n)) and key(match[1]) in held
    ]:
        yield (
            f"{listing(twins)} seem to be second genes of one name. Which of two such genes got "
            f"the ending may differ between sites, and they are then matched crosswise. {remedy}"
        )
