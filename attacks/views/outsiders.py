"""What those hold who are sent no answers: a reader of the result, and a site."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from fedsparse.arrays import Array
from fedsparse.attacks.views.view import Public, View
from fedsparse.errors import ProtocolError
from fedsparse.ledger.reader import Entry
from fedsparse.protocol.message import KINDS, Message, array_fields
from fedsparse.protocol.peers import Signed, Verify
from fedsparse.protocol.private import Clipped
from fedsparse.protocol.schema import SERVER
from fedsparse.protocol.session import Masked
from fedsparse.verification.verify import Record


@dataclass(frozen=True)
class SiteView(View):
    requests: Callable[[], Iterator[Array]]
    """Every block of loadings or directions that the site is sent, in order."""
    final: tuple[Array, Array] | None = None
    """Z and the pooled matrix times Z, where peers are given that to check the result."""


def of_reader(public: Public) -> View:
    return View(public, public.job.sites, False, [])


def of_site(public: Public, record: Record) -> SiteView:
    """A server sends all sites the same. Among peers, the first on record stands for the rest."""
    book = next(iter(record.ledgers.values()))
    leader = public.job.sites[0] if public.job.relayed else SERVER
    event = "sent" if book.name == leader else "received"

    def requests() -> Iterator[Array]:
        for entry in book.messages:
            fields = array_fields(KINDS.get(entry.kind, Message))
            blocks = [name for name, axes in fields.items() if axes.names[:1] == ("features",)]
            blocks += fields.keys() & {"directions"}
            if entry.event == event and blocks:
                message = entry.message()
                yield from (_on_features(getattr(message, n), message, public) for n in blocks)

    return SiteView(public, public.job.sites, False, [], requests, _final(public, book.messages))


def _on_features(block: Array, request: Message, public: Public) -> Array:
    """A private request may be about some columns only, and the result about others."""
    if not (isinstance(request, Clipped) and public.rule):
        return block
    whole = np.zeros((len(public.columns), block.shape[1]))
    whole[list(request.places) or slice(None)] = block
    return np.asarray(whole[public.rule.scales != 0])


def _final(public: Public, entries: Sequence[Entry]) -> tuple[Array, Array] | None:
    asked = next((entry for entry in entries if entry.kind == Verify.kind), None)
    for entry in entries:
        # The shares go down as the next request.
        if asked and (entry.round, entry.kind) == (asked.round + 3, Signed.kind):
            query, shares = asked.message(), entry.message()
            assert isinstance(query, Verify)
            assert isinstance(shares, Signed)
            with suppress(ProtocolError):
                masked = [Masked(of=shares.of, words=words) for words in shares.words]
                return query.z, public.total(query, masked).product
    return None
