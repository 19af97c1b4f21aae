"""How one study differs from another. Every field is compared, whether or not it has words here."""

from collections.abc import Iterator
from dataclasses import dataclass

from fedsparse.protocol.job import Job
from fedsparse.protocol.schema import Schema
from fedsparse.study import Study
from fedsparse.text import listing, shortened

# For a board, and the gravest first.
_WORDS = {
    "privacy": "the noise that protects people",
    "privacy.epsilon": "the privacy cost (epsilon)",
    "privacy.delta": "the slack in the limit (delta)",
    "privacy.colluders": "the number of sites that may help the coordinator cheat",
    "secure_aggregation": "the masking of each site's totals",
    "person": "the column that tells people apart",
    "sites": "the sites",
    "keys": "the parties' keys",
    "purpose": "the purpose",
    "columns": "the measurements used",
    "exclude": "the measurements left out",
    "dictionary": "the agreed measurements",
    "privacy.bounds": "the measurements' ranges",
    "privacy.common": "the range of all measurements",
    "centre": "whose averages are subtracted",
    "adjust": "the measurements whose effects are taken out",
    "reference": "the public table to start from",
    "reference.digest": "the content of the public table to start from",
    "algorithm": "the method",
    "components": "the number of patterns",
    "nonzeros": "the measurements in each pattern",
    "server": "the coordinator's address",
    "rows": "the number of people expected",
    "expiry": "the last day",
}
# In characters.
_SHOWN_KEY, _ROOM = 16, 220


@dataclass(frozen=True)
class Change:
    field: str
    how: str

    def __str__(self) -> str:
        name = _WORDS.get(self.field, f"the setting {self.field.rpartition('.')[2]}")
        return f"{name}: {self.how}"


def between_jobs(old: Job, new: Job) -> list[Change]:
    return _in_order([*_changes("", old, new)])


def between_studies(old: Study, new: Study) -> list[Change]:
    ours, theirs = _terms(old), _terms(new)
    found = [change for name in ours for change in _changes(name, ours[name], theirs[name])]
    return _in_order([*found, *between_jobs(old.job, new.job)])


def in_brief(changes: list[Change]) -> str:
    """As many as fit on a board's page, and a count of the rest."""
    shown = [shortened(str(change), _ROOM // 2) for change in changes]
    while len("; ".join(shown)) > _ROOM:
        shown.pop()
    more = len(changes) - len(shown)
    return "; ".join(shown) + f"; and {more} more, on the next page" * bool(more)


def _terms(study: Study) -> dict[str, object]:
    keys = {"the authority": study.authority, **study.certificates}
    return {
        "purpose": study.terms.purpose,
        "server": study.terms.server,
        "expiry": study.expiry,
        "rows": study.rows,
        "keys": tuple(f"{name} {key.fingerprint[:_SHOWN_KEY]}" for name, key in keys.items()),
    }


def _in_order(changes: list[Change]) -> list[Change]:
    places = {name: place for place, name in enumerate(_WORDS)}
    # What has no words is unknown to the board, so it comes before the routine changes.
    return sorted(changes, key=lambda change: places.get(change.field, places["algorithm"]))


def _changes(field: str, old: object, new: object) -> Iterator[Change]:
    if old == new:
        return
    if isinstance(old, Schema) and isinstance(new, Schema):
        for name, value in old:
            yield from _changes(f"{field}.{name}".lstrip("."), value, getattr(new, name))
    elif isinstance(old, tuple) and isinstance(new, tuple) and _are_named(old + new):
        yield Change(field, _among(old, new))
    else:
        yield Change(field, f"was {_shown(old)}, is now {_shown(new)}")


def _are_named(items: tuple[object, ...]) -> bool:
    return all(isinstance(item, str | Schema) for item in items)


def _among(old: tuple[str | Schema, ...], new: tuple[str | Schema, ...]) -> str:
    """A schema in a list goes by its first field, which is a column's name."""
    before, after = (
        {str(next(iter(item))[1] if isinstance(item, Schema) else item): item for item in items}
        for items in (old, new)
    )
    names = {
        "added": [name for name in after if name not in before],
        "removed": [name for name in before if name not in after],
        "changed": [name for name in after if before.get(name, after[name]) != after[name]],
    }
    said = (f"{verb} {listing(each)}" for verb, each in names.items() if each)
    return ", ".join(said) or "in another order"


def _shown(value: object) -> str:
    match value:
        case bool():
            return "on" if value else "off"
        case None | ():
            return "none"
        case Schema():
            return ", ".join(f"{k} {v:g}" for k, v in value if isinstance(v, float)) or "set"
        case tuple():
            return ", ".join(map(str, value))
    return f"{value:.12g}" if isinstance(value, float) else repr(value)
