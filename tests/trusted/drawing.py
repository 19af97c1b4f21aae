"""Hostile values for any schema, drawn from its own annotations, so that no list is kept."""

from functools import cache
from types import NoneType, UnionType
from typing import Annotated, Literal, Union, get_args, get_origin

import numpy as np
from hypothesis import strategies as st
from scipy import sparse

from fedsparse.protocol.message import array_fields
from fedsparse.tables.packed import Packed, pack
from fedsparse.tables.people import NOBODY
from fedsparse.tables.sparse import Sparse

COLUMNS = 5
numbers = st.floats(-1e289, 1e289) | st.floats(-3, 3) | st.sampled_from([0.0, 1e-300, 1.0])
cells = st.floats() | st.floats(-3, 3) | st.sampled_from([np.nan, 0.0, np.inf, -np.inf, 1e308])
genotypes = st.sampled_from([0.0, 1.0, 2.0, np.nan])
seeds = st.integers(0, 1000)
places = st.lists(st.integers(0, COLUMNS - 1), unique=True)


def arrays(draw, shape, elements):
    """Hypothesis is slow to fill an array, so it draws only the values, and NumPy their places."""
    values = draw(st.lists(elements, min_size=1, max_size=8))
    rng = np.random.default_rng(draw(seeds))
    return rng.choice(np.array(values, float), shape, p=rng.dirichlet(np.ones(len(values))))


def values_of(annotation, limits=()):
    origin, parts = get_origin(annotation), get_args(annotation)
    if origin is Annotated:
        return values_of(
            parts[0], [each for p in parts[1:] for each in getattr(p, "metadata", [p])]
        )
    if origin in (Union, UnionType):
        return st.one_of([values_of(part, limits) for part in parts])
    if origin is Literal:
        return st.sampled_from(parts)
    if annotation is NoneType:
        return st.none()
    if annotation is str:
        return st.just("a")
    if annotation is bool:
        return st.booleans()
    least, most = ([getattr(x, end) for x in limits if hasattr(x, end)] for end in ("ge", "le"))
    low, high = max(least, default=-1e289), min(most, default=1e289)
    if annotation is int:
        return st.integers(int(low), int(high)) | st.integers(0, 7).map(
            lambda k: int(min(low + k, high))
        )
    if annotation is float and any(hasattr(x, "gt") for x in limits):
        return st.sampled_from([high, high / 2, 1e-300])
    if annotation is float:
        return numbers.map(lambda x: float(np.clip(abs(x) if low >= 0 else x, low, high)))
    raise NotImplementedError(f"teach {__name__} to draw {annotation}")


@cache
def field_of(schema, name):
    field = schema.model_fields[name]
    return values_of(field.annotation, field.metadata)


@st.composite
def requests(draw, schema):
    """Of the right shapes for a table of COLUMNS columns, and otherwise anything that decodes."""
    fields = {"members": (), "columns": tuple("abcde"), "places": tuple(draw(places)), "parts": 1}
    fields = {name: value for name, value in fields.items() if name in schema.model_fields}
    lengths = {"columns": len(fields.get("places") or range(COLUMNS))}
    lengths["scores"] = draw(st.integers(1, 4))
    for name, axes in array_fields(schema).items():
        fields[name] = arrays(draw, [lengths[a] for a in axes.names], numbers)
    for name in sorted(schema.model_fields.keys() - fields.keys()):
        fields[name] = draw(field_of(schema, name))
    if "picks" in fields:
        fields["picks"] = min(fields["picks"], lengths["columns"])
    return schema(**fields)


def _packed(rows):
    codes = np.where(np.isnan(rows), 1, np.choose(np.nan_to_num(rows).astype(int), [3, 2, 0]))
    return Packed(pack(codes.T.astype(np.uint8)), len(rows), np.arange(rows.shape[1]))


FORMS = {
    "dense": np.ascontiguousarray,
    "by column": np.asfortranarray,
    "sparse": lambda rows: Sparse(sparse.csr_array(rows)),
    "packed": _packed,
}


@st.composite
def _rows(draw, *, packed):
    form = draw(st.sampled_from([form for form in FORMS if packed or form != "packed"]))
    elements = genotypes if form == "packed" else cells
    return form, arrays(draw, (draw(st.integers(1, 9)), COLUMNS), elements)


@st.composite
def neighbours(draw, *, packed=True):
    """A table, and the same with one row more. It may have none, and be dense, sparse or packed."""
    form, more = draw(_rows(packed=packed))
    fewer = np.delete(more, draw(st.integers(0, len(more) - 1)), axis=0)
    return FORMS[form](fewer), FORMS[form](more)


@st.composite
def neighbours_in_a_cycle(draw):
    """Two triples of a table, its covariates and its secret words, the second with one row more."""
    form, rows = draw(_rows(packed=True))
    codes = st.sampled_from([0.0, 0.0, 0.0, 1.0]) if draw(st.booleans()) else cells
    covariates = arrays(draw, (len(rows), 2 * draw(st.integers(1, 2))), codes)
    rng = np.random.default_rng(draw(seeds))
    # Equal words are as good as impossible, and must do no harm either.
    words = rng.integers(draw(st.sampled_from([2, 2**64])), size=(len(rows), 2), dtype=np.uint64)
    others = np.arange(len(rows)) != draw(st.integers(0, len(rows) - 1))
    fewer = FORMS[form](rows[others]), covariates[others], words[others]
    return fewer, (FORMS[form](rows), covariates, words)


@st.composite
def neighbouring_people(draw, *, packed=True):
    """Two pairs of a table and its owners. The second has one more person, of 1 to 1000 rows,
    which lie among the others' rows. Some rows are nobody's."""
    form, kinds = draw(_rows(packed=packed))
    sizes = st.sampled_from([1, 1, 2, 3, 17, 1000]) | st.integers(1, 1000)
    counts = draw(st.lists(sizes, min_size=1, max_size=4))
    rng = np.random.default_rng(draw(seeds))
    owners = [*np.repeat(range(len(counts)), counts), *[NOBODY] * draw(st.integers(0, 2))]
    owners = rng.permutation(owners)
    rows = kinds[rng.integers(len(kinds), size=len(owners))]
    if form != "packed":
        rows *= rng.uniform(size=rows.shape)  # So that the order of a sum shows in its last bit.
    others = owners != draw(st.integers(0, len(counts) - 1))
    return (FORMS[form](rows[others]), owners[others]), (FORMS[form](rows), owners)
