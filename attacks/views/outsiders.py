"""What those hold who are sent no answers: a reader of the result, and a site."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from fedsparse.arrays import Array
from fedsparse.attacks.views.view import Public, View
from fedsparse.ledger.verify import Record
from fedsparse.protocol.message import KINDS, Message, array_fields
from fedsparse.protocol.schema import SERVER


@dataclass(frozen=True)
class SiteView(View):
    requests: Callable[[], Iterator[Array]]
    """Every block of loadings or directions that the site is sent, in order."""


def of_reader(public: Public) -> View:
    return View(public, public.job.sites, False, [])


def of_site(public: Public, record: Record) -> SiteView:
    """A server sends all sites the same. Among peers, the first on record stands for the rest."""
    book = next(iter(record.ledgers.values()))
    event = "sent" if book.name == SERVER else "received"

    def requests() -> Iterator[Array]:
        for entry in book.messages:
            fields = array_fields(KINDS.get(entry.kind, Message))
            blocks = [name for name, axes in fields.items() if axes.names[:1] == ("features",)]
            blocks += fields.keys() & {"directions"}
            if entry.event == event and blocks:
                message = entry.message()
                yield from (getattr(message, name) for name in blocks)

    return SiteView(public, public.job.sites, False, [], requests)
