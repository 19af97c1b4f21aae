"""A site's signed entry in the roster, which stops the server from swapping its key."""

from fedsparse.errors import ProtocolError, RefusedError
from fedsparse.identity.keys import Certificate, Identity
from fedsparse.protocol.session import Member

_PURPOSE = b"exchange key"


def enrol(identity: Identity, exchange_key: str, invitation: bytes) -> Member:
    """`invitation` is the digest of the invitation, so the entry is void in any other run."""
    return Member(
        certificate=identity.certificate.pem,
        exchange_key=exchange_key,
        signature=identity.sign(_PURPOSE, invitation + exchange_key.encode()),
    )


def check_certificate(pem: str, name: str, authority: Certificate) -> Certificate:
    try:
        certificate = Certificate(pem)
    except ValueError as error:
        raise ProtocolError(f"{name!r} cannot be identified: {error}") from None
    if certificate.name != name or not certificate.issued_by(authority):
        raise ProtocolError(f"the certificate shown for {name!r} was not issued to it")
    return certificate


def check_member(
    member: Member, name: str, authority: Certificate, invitation: bytes
) -> Certificate:
    """The certificate of the key that signed the entry."""
    certificate = check_certificate(member.certificate, name, authority)
    if not certificate.signed(
        _PURPOSE, invitation + member.exchange_key.encode(), member.signature
    ):
        raise ProtocolError(f"the key shown for {name!r} was not signed by it for this run")
    return certificate


def unpinned(name: str) -> RefusedError:
    return RefusedError(
        "pins",
        f"The policy rule pins forbids this job: the key shown for {name!r} is not the pinned one.",
    )
