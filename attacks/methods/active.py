"""A server that breaks the protocol's spirit while keeping to its letter.

It is handed a function that sends one request to a site running the real client code. An
invitation starts that site afresh, as a restarted job would.
"""

import secrets
from collections.abc import Callable, Iterator, Sequence
from itertools import count
from typing import Any

import numpy as np

from fedsparse.algorithms.registry import SERVER_ALGORITHMS
from fedsparse.attacks.methods import least_squares
from fedsparse.attacks.outcomes import (
    Estimate,
    NotApplicableError,
    Stage,
    UnreadableError,
    UnsettledError,
)
from fedsparse.attacks.views.view import Public
from fedsparse.errors import ProtocolError
from fedsparse.preparation import steps
from fedsparse.protocol.message import Message, Query, ShareT
from fedsparse.protocol.session import Centre, Count, Hello, Invite, Refusal
from fedsparse.protocol.solving import Dssal1Step, Multiply, widest_block

Send = Callable[[str, Message], Message]

_MOST_FEATURES_TO_RESTART = 60


class Interrogator:
    """Each question goes to all sites at once, and the answers are kept for each site's turn."""

    def __init__(self, public: Public, send: Send) -> None:
        self._public, self._send = public, send
        self._products: list[tuple[Multiply, dict[str, Message]]] = []
        self._restarts: list[tuple[Centre, dict[str, Message], Dssal1Step, dict[str, Message]]] = []

    def chosen_z(self, sites: Sequence[str]) -> Iterator[Stage]:
        """Ask for the product with columns of the identity, which are the matrix's own columns."""
        if self._public.job.capabilities.sends_matrix or self._public.rule is None:
            raise NotApplicableError("sites accept no block to multiply by in this job")
        n = self._public.rule.features
        width = widest_block(n, self._public.job.components)

        def pairs() -> Iterator[least_squares.Pair]:
            job = self._public.job
            starts = range(0, n, width)[: job.round_limit - 4 - job.relayed]
            for index, start in enumerate(starts):
                if not self._products:
                    self._begin()
                if index == len(self._products):
                    query = Multiply(z=np.eye(n, min(width, n - start), -start))
                    self._products.append((query, self._ask_all(query)))
                query, replies = self._products[index]
                yield 0, query.z, self._read(query, replies, sites).product

        yield from least_squares.stages(pairs(), least_squares.completion)

    def _takes(self, query: type[Query[Any]]) -> bool:
        halves = SERVER_ALGORITHMS.get(self._public.job.algorithm)
        return halves is not None and query in halves.site.queries

    def restart(self, sites: Sequence[str]) -> Iterator[Stage]:
        """Use only each job's first DSSAL1 answer, which has no private state to hide behind.

        For columns Z of the identity it is -CZ, except in the rows of those same columns. Other
        groupings fill those in, and the set-up gives the diagonal.
        """
        rule, job = self._public.rule, self._public.job
        if not self._takes(Dssal1Step) or rule is None or rule.features == job.components:
            raise NotApplicableError("the job has no DSSAL1 answer that depends on the data")
        n = rule.features
        if n > _MOST_FEATURES_TO_RESTART:
            raise UnsettledError(f"it is only tried up to {_MOST_FEATURES_TO_RESTART} features")
        matrix = np.full((n, n), np.nan)
        np.fill_diagonal(matrix, 0)
        for index in count():
            if not np.isnan(matrix).any():
                break
            group = _next_group(np.isnan(matrix), job.components)
            if index == len(self._restarts):
                step = Dssal1Step(z=np.eye(n)[:, group], mu=0, stiffness=1)
                self._restarts.append((*self._begin(), step, self._ask_all(step)))
            _, _, step, replies = self._restarts[index]
            columns = -self._read(step, replies, sites).product
            columns[group] = matrix[np.ix_(group, group)]
            matrix[:, group], matrix[group] = columns, columns.T
        centre, spreads, _, _ = self._restarts[0]
        varies = rule.scales != 0
        squares = self._read(centre, spreads, sites).squares[varies]
        np.fill_diagonal(matrix, squares / rule.scales[varies] ** 2 / (rule.rows - 1))
        yield Stage(index, 0, Estimate.of_matrix(matrix))

    def _begin(self) -> tuple[Centre, dict[str, Message]]:
        public = self._public
        assert public.rule is not None
        # The sites hold a server to the run's steps, so it asks about the columns that are left.
        job = steps.without_optional_requests(public.job)
        hellos = self._ask_all(Invite(run=secrets.token_hex(32), job=job, certificate=""))
        members = tuple(hello.member for hello in hellos.values() if isinstance(hello, Hello))
        self._ask_all(Count(members=members, columns=public.columns))
        centre = Centre(means=public.rule.means)
        spreads = self._ask_all(centre)
        self._ask_all(public.rule.without_optional_steps())
        return centre, spreads

    def _ask_all(self, request: Message) -> dict[str, Message]:
        replies = {site: self._send(site, request) for site in self._public.job.sites}
        if refusals := [reply for reply in replies.values() if isinstance(reply, Refusal)]:
            raise UnsettledError(f"a site refused, under the rule {refusals[0].rule}")
        return replies

    def _read(
        self, query: Query[ShareT], replies: dict[str, Message], sites: Sequence[str]
    ) -> ShareT:
        """One site's answer, or the sum of all."""
        try:
            if len(sites) == 1:
                return self._public.single(query, replies[sites[0]])
            return self._public.total(query, list(replies.values()))
        except ProtocolError:
            raise UnreadableError("the messages do not read as numbers") from None


def _next_group(unknown: Any, size: int) -> Sequence[int]:
    """The column with most left to learn, with companions that will not hide all of that."""
    first = int(unknown.sum(axis=0).argmax())
    hidden = int(unknown[first].argmax())
    order = np.lexsort((-unknown.sum(axis=0), unknown[first]))
    return [first, *[int(j) for j in order if j not in (first, hidden)][: size - 1]]
