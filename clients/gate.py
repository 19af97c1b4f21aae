"""The one way out of a site: validate, check the policy, write the ledger, and only then send."""

from typing import cast

import numpy as np
from pydantic import ValidationError

from fedsparse.clients.conversation import Conversation
from fedsparse.clients.journal import Journal
from fedsparse.clients.site import Site
from fedsparse.errors import FedsparseError, InputError, ProtocolError, RefusedError, ResumeError
from fedsparse.observer import Observer
from fedsparse.protocol import wire
from fedsparse.protocol.message import Message
from fedsparse.protocol.schema import SERVER
from fedsparse.protocol.session import Invite, Refusal, Rule
from fedsparse.protocol.wire import Payload

# The set-up rounds, and under differential privacy each release, always wait for the disk.
_DURABLE_ROUNDS = 4


class Gate:
    def __init__(self, site: Site, *, resume: bool = False) -> None:
        self._site = site
        self._journal = Journal(site, resume=resume)
        self._ledger = self._journal.ledger
        self._last: tuple[Payload, Payload] | None = None
        self._conversation: Conversation | None = None
        self.finished = self._ledger.finished
        self.failure: FedsparseError | None = None
        """Why the site declined. Only the rule's name has left it."""
        try:
            self._restore()
        except BaseException:
            self.close()
            raise

    def _restore(self) -> None:
        past = self._ledger.past
        if any(entry.kind == Refusal.kind for entry in past):
            raise InputError("This site refused the interrupted run. Choose another --out.")
        pairs = list(zip(past[::2], past[1::2], strict=True))
        if pairs:
            self._site.require_same_study(pairs[0][1].fields.get("study"))
            self._last = pairs[-1][0].payload(), pairs[-1][1].payload()
        if self.finished:
            self._journal.close("finished")
            return
        self._conversation = Conversation(self._site, self._journal)
        for request, reply in pairs:
            with np.errstate(all="ignore"):
                self._conversation.absorb(request.round, request.message(), request.message_digest)
            self._conversation.pay(reply.message_digest)
        self._close_if_done()

    @property
    def rounds(self) -> int:
        return self._conversation.rounds if self._conversation else 0

    @property
    def objection(self) -> RefusedError | None:
        """Why the run is void, where saying so, or hanging up, would tell the server too much."""
        return self._conversation.objection if self._conversation else None

    @property
    def _owes(self) -> bool:
        return bool(self._conversation and self._conversation.unpaid)

    def introduce(self, observer: Observer) -> bool:
        """Whether the site has joined a job, which is then described."""
        if joined := bool(self.rounds and not self.failure):
            assert self._conversation is not None
            self._conversation.introduce(observer)
        return joined

    def handle(self, payload: Payload) -> Payload:
        """The bytes to send back.

        1. A request that was answered last gets the same bytes again.
        2. A new one is checked and answered. Any fault becomes a refusal that names only a rule.
        3. The answer enters the ledger.
        4. A private release is charged to the account.

        Only then does anything leave, so the ledger and the account never lack what was sent.
        """
        # 1.
        if self._last and payload == self._last[0]:
            # The link broke. The same bytes again disclose nothing new, and use no mask twice.
            return self._last[1]
        if self.failure or self.finished:
            raise ProtocolError("The server sent a request after the run had ended.")
        # 2.
        number, answer = self._answer(payload)
        reply = wire.encode(number, answer)
        # 3.
        self._ledger.record("sent", [SERVER], reply)
        self._ledger.commit(durable=number <= _DURABLE_ROUNDS or self._owes)
        # 4.
        if self._conversation and not self.failure:
            self._conversation.pay(reply.digest)
        self._last = payload, reply
        self._close_if_done()
        return reply

    def _answer(self, payload: Payload) -> tuple[int, Message]:
        conversation = self._conversation
        assert conversation is not None
        number = conversation.rounds + 1
        try:
            number, request = wire.decode(payload)
            if isinstance(request, Invite) and conversation.rounds:
                raise ResumeError(
                    "The server has started another run. Restart it with --resume and its old "
                    "--out, or give this site a new --out."
                )
            if number > conversation.rounds + 1:
                # A refusal would end the run for everyone, and for good.
                raise ResumeError(
                    f"The run is in round {number}, and this folder holds {conversation.rounds} of "
                    "its rounds, so nothing was sent. Restart with --resume and the --out that "
                    "this site joined with. If that is lost, the coordinator must start a new run."
                )
            self._ledger.record("received", [SERVER], payload)
            with np.errstate(all="ignore"):
                return number, conversation.respond(number, request, payload.digest)
        except ResumeError:
            raise
        except RefusedError as error:
            self.failure, rule = error, cast(Rule, error.rule)
        except InputError as error:
            self.failure, rule = error, "data"
        except (ProtocolError, ValidationError, np.linalg.LinAlgError) as error:
            cause = error if isinstance(error, ProtocolError) else "its answer would not be finite"
            rule = "protocol"
            self.failure = RefusedError(rule, f"Refused a request outside the job: {cause}.")
        return number, Refusal(site=self._site.name, rule=rule)

    def _close_if_done(self) -> None:
        if self.failure:
            self._journal.close("refused")
        elif self._conversation and self._conversation.loadings:
            # A void result is not kept, but the seal must be the same: a gate that is opened again
            # has to answer as every other site's does.
            self._journal.close("finished", None if self.objection else self._conversation.loadings)
            self.finished = True

    def close(self) -> None:
        """Seal a run that has not ended as stopped, from which it can be resumed."""
        self._ledger.close("stopped")
