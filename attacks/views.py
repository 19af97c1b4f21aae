"""What each adversary can see, cut from the ledgers. An attack is given one view and no more."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from fedsparse.attacks.outcomes import UnreadableError
from fedsparse.errors import InputError, ProtocolError
from fedsparse.ledger.reader import Entry
from fedsparse.ledger.verify import Record
from fedsparse.privacy import noise, secure_sum
from fedsparse.privacy.fixed_point import ring_for
from fedsparse.protocol.job import Job
from fedsparse.protocol.message import KINDS, Message, Query, Share, ShareT, Sizes, add
from fedsparse.protocol.schema import SERVER
from fedsparse.protocol.session import Finish, Masked, Release, Roster, Standardise
from fedsparse.protocol.solving import job_sizes

Found = TypeVar("Found", bound=Message)


@dataclass(frozen=True)
class Public:
    """What every party to the run is told."""

    job: Job
    columns: tuple[str, ...]
    rule: Standardise | None
    """None if the run ended before it was known."""
    finish: Finish | None

    @property
    def sizes(self) -> Sizes:
        features = self.rule.features if self.rule else len(self.columns)
        return job_sizes(len(self.columns), features, self.job.components)

    def total(self, query: Query[ShareT], replies: Sequence[Message]) -> ShareT:
        """All sites' replies added, as the server does."""
        masked = [reply for reply in replies if isinstance(reply, Masked)]
        if masked:
            return secure_sum.unmask_sum(query.share(), self._ring(query, len(masked)), masked)
        return add([reply for reply in replies if isinstance(reply, query.share())])

    def single(self, query: Query[ShareT], reply: Message) -> ShareT:
        """One site's reply. A masked one is read as if it had no mask, which tests the mask."""
        schema = query.share()
        if isinstance(reply, schema):
            return reply
        assert isinstance(reply, Masked)
        words = np.append(reply.words[:-1], np.uint64(0))
        ring = self._ring(query, 1 if schema.encoding == "exact" else len(self.job.sites))
        return secure_sum.unmask_sum(schema, ring, [Masked(of=reply.of, words=words)])

    def _ring(self, query: Query[Any], sites: int) -> Any:
        return ring_for(query, self.sizes, sites, self.rule.total_variance if self.rule else 1.0)


@dataclass(frozen=True)
class Exchange:
    round: int
    kind: str
    load: Callable[[], tuple[Query[Any], Share]]
    """Reads the query and the answer from disk, so that a long run need not fit in memory."""


@dataclass(frozen=True)
class View:
    """One adversary's sight of one subject: a site's answers, or the sum of several sites'."""

    public: Public
    sites: tuple[str, ...]
    """Whose data lies behind the answers."""
    masked: bool
    exchanges: Sequence[Exchange]

    def of_kind(self, *schemas: type[Query[Any]]) -> list[Exchange]:
        kinds = {schema.kind for schema in schemas}
        return [exchange for exchange in self.exchanges if exchange.kind in kinds]

    def first(self, schema: type[Query[ShareT]]) -> ShareT | None:
        """The answer to the first query of this kind."""
        for _, _, share in self.read(self.of_kind(schema)[:1]):
            answer: ShareT = share
            return answer
        return None

    def read(self, exchanges: Sequence[Exchange]) -> Iterator[tuple[int, Any, Any]]:
        for exchange in exchanges:
            try:
                yield exchange.round, *exchange.load()
            except ProtocolError:
                raise UnreadableError("the messages do not read as numbers") from None


class Transcript:
    """The rounds of a server's run, from whichever of its ledgers are at hand."""

    def __init__(self, record: Record) -> None:
        self.job = record.job
        self._requests: dict[int, Entry] = {}
        self._replies: dict[str, dict[int, Entry]] = {}
        for name, ledger in record.ledgers.items():
            for entry in ledger.messages:
                sender = name if entry.event == "sent" else entry.parties[0]
                if sender == SERVER:
                    self._requests[entry.round] = entry
                elif entry.kind == Masked.kind or issubclass(KINDS.get(entry.kind, Message), Share):
                    self._replies.setdefault(sender, {})[entry.round] = entry
        if not self._replies:
            raise InputError(
                "No site sent more than its column names in this run, so there is nothing to "
                "attack. `fedsparse ledger show` lists what was sent."
            )
        self.sites = tuple(name for name in self.job.sites if name in self._replies)
        """The sites whose answers are on record here."""
        self.complete = self.sites == self.job.sites

    def _request(self, schema: type[Found]) -> Found | None:
        for entry in self._requests.values():
            if issubclass(KINDS[entry.kind], schema) and isinstance(m := entry.message(), schema):
                return m
        return None

    @cached_property
    def public(self) -> Public:
        roster, finish = self._request(Roster), self._request(Finish)
        assert roster is not None
        rule = self._request(Standardise)
        if isinstance(roster, Release) and self.job.privacy and self.complete:
            replies = [min(self._replies[site].items())[1].message() for site in self.sites]
            moments = Public(self.job, roster.columns, None, None).total(roster, replies)
            rule, _ = noise.interpret(moments, self.job.privacy, len(replies), scale=self.job.scale)
        elif isinstance(roster, Release) and finish:
            # Sites are not told the noisy count, and nothing that they can check depends on it.
            total = float(len(roster.columns))
            rule = Standardise(
                rows=2, means=finish.means, scales=finish.scales, total_variance=total
            )
        return Public(self.job, roster.columns, rule, finish)

    def _view(
        self,
        about: Sequence[str],
        sources: Sequence[str],
        combine: Callable[[Query[Any], list[Message]], Share],
        *,
        masked: bool = False,
    ) -> View:
        def exchange(number: int) -> Exchange:
            def load() -> tuple[Query[Any], Share]:
                query = self._requests[number].message()
                assert isinstance(query, Query)
                return query, combine(query, [self._replies[s][number].message() for s in sources])

            return Exchange(number, self._requests[number].kind, load)

        answered = set(self._requests).intersection(*(self._replies[site] for site in sources))
        return View(self.public, tuple(about), masked, [exchange(k) for k in sorted(answered)])

    def site_to_server(self, site: str) -> View:
        """One site's answers as the server received them."""
        return self._view(
            [site],
            [site],
            lambda query, replies: self.public.single(query, replies[0]),
            masked=self.job.secure_aggregation,
        )

    def sums(self, sites: Sequence[str] | None = None) -> View:
        """The sum of all sites' answers or, in a plain run, of some sites'."""
        sites = sites or self.job.sites
        return self._view(sites, sites, self.public.total)
