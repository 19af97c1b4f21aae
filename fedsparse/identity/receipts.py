"""The first peer's receipt for each site's offer, which stops a relay from editing that offer.

A site signs its one-time key, but not the columns, alleles and study that its hello names. So the
first peer puts into the roster a digest of each hello as it arrived, and each site compares that
with what it sent. The roster is a request, and every later signature covers all requests so far.
A relay that alters or removes a receipt therefore makes those signatures fail.

A receipt is a line of text in front of the site's certificate. PEM allows such text, so peers of
earlier releases, which refuse any new field, pass it on and ignore it.
"""

from collections.abc import Sequence
from typing import TypeVar

from fedsparse.protocol import wire
from fedsparse.protocol.session import Hello, Member, Roster

AnyRoster = TypeVar("AnyRoster", bound=Roster)

_LABEL = "Offer received: "
_HELLO_ROUND = 1


def attach(roster: AnyRoster, hellos: Sequence[Hello]) -> AnyRoster:
    """The roster with a receipt for each hello. Both are in the job's order."""
    members = tuple(
        member.model_copy(update={"certificate": _receipt(hello) + member.certificate})
        for member, hello in zip(roster.members, hellos, strict=True)
    )
    return roster.model_copy(update={"members": members})


def are_in(roster: Roster) -> bool:
    """False if the first peer runs a release that gives none."""
    return any(member.certificate.startswith(_LABEL) for member in roster.members)


def confirms(member: Member, hello: Hello) -> bool:
    return member.certificate.startswith(_receipt(hello))


def _receipt(hello: Hello) -> str:
    return f"{_LABEL}{wire.encode(_HELLO_ROUND, hello).digest.hex()}\n"
