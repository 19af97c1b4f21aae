"""The certificate authority of a consortium."""

import hashlib
import secrets
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Self

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID

from fedsparse.errors import InputError
from fedsparse.identity.keys import (
    CURVES,
    PEM_BYTES,
    UNREADABLE,
    Certificate,
    Identity,
    common_name,
    fingerprint,
    key_pem,
    load_key,
    new_key,
    require_fit_authority,
)
from fedsparse.protocol.schema import check_site_name
from fedsparse.storage import read_bytes, write_whole

NAME = "fedsparse authority"
_AUTHORITY_DAYS = 3650
DEFAULT_DAYS = 730


def tls_name(party: str) -> str:
    """The name TLS checks. It follows the party, so certificates need not know any address."""
    return hashlib.sha256(party.encode()).hexdigest()[:32] + ".fedsparse.invalid"


@dataclass(frozen=True)
class Authority:
    key: ec.EllipticCurvePrivateKey
    certificate: Certificate

    @classmethod
    def create(cls) -> Self:
        key = new_key()
        name = _subject(f"{NAME} {secrets.token_hex(4)}")
        draft = _draft(name, name, key.public_key(), _AUTHORITY_DAYS)
        draft = draft.add_extension(x509.BasicConstraints(ca=True, path_length=0), critical=True)
        return cls(key, _sign(draft.add_extension(_usage(authority=True), critical=True), key))

    @classmethod
    def load(cls, folder: Path) -> Self:
        authority = cls(load_key(folder / "ca.key"), Certificate.load(folder / "ca.crt"))
        if fingerprint(authority.key.public_key()) != authority.certificate.fingerprint:
            raise InputError(f"ca.key and ca.crt in {folder} are not a pair. Restore them.")
        require_fit_authority(authority.certificate, folder)
        return authority

    def save(self, folder: Path) -> None:
        write_whole(folder / "ca.key", key_pem(self.key), private=True)
        write_whole(folder / "ca.crt", self.certificate.pem.encode())

    def certify(self, name: str, key: ec.EllipticCurvePublicKey, days: int) -> Certificate:
        # Both uses, because a peer listens as well as dials.
        uses = [ExtendedKeyUsageOID.CLIENT_AUTH, ExtendedKeyUsageOID.SERVER_AUTH]
        draft = (
            _draft(_subject(name), self.certificate.x509.subject, key, days)
            .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
            .add_extension(_usage(authority=False), critical=True)
            .add_extension(x509.ExtendedKeyUsage(uses), critical=False)
            .add_extension(x509.SubjectAlternativeName([x509.DNSName(tls_name(name))]), False)
        )
        return _sign(draft, self.key)

    def issue(self, name: str, days: int = DEFAULT_DAYS) -> Identity:
        """A key and its certificate, for a party that does not make its own key."""
        key = new_key()
        return Identity(key, self.certify(name, key.public_key(), days), self.certificate)


def signing_request(name: str, key: ec.EllipticCurvePrivateKey) -> bytes:
    request = x509.CertificateSigningRequestBuilder().subject_name(_subject(name))
    return request.sign(key, hashes.SHA256()).public_bytes(serialization.Encoding.PEM)


def read_request(path: Path) -> tuple[str, ec.EllipticCurvePublicKey]:
    """Only the name and the key are taken from a request, never its extensions."""
    try:
        request = x509.load_pem_x509_csr(read_bytes(path, PEM_BYTES))
        name, key = check_site_name(common_name(request.subject)), request.public_key()
        if request.is_signature_valid and isinstance(key, ec.EllipticCurvePublicKey):
            if key.curve.name not in CURVES:
                raise InputError(
                    f"{path} holds a key on the curve {key.curve.name}, and only P-256 and P-384 "
                    "are signed. Make a request with `fedsparse certs request`."
                )
            return name, key
    except UNREADABLE:
        pass
    raise InputError(f"{path} is not a site's request. Make one with `fedsparse certs request`.")


def _subject(name: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, name)])


def _usage(*, authority: bool) -> x509.KeyUsage:
    return x509.KeyUsage(
        digital_signature=not authority,
        key_cert_sign=authority,
        crl_sign=authority,
        content_commitment=False,
        key_encipherment=False,
        data_encipherment=False,
        key_agreement=False,
        encipher_only=False,
        decipher_only=False,
    )


def _draft(
    subject: x509.Name, issuer: x509.Name, key: ec.EllipticCurvePublicKey, days: int
) -> x509.CertificateBuilder:
    now = datetime.now(UTC)
    return (
        x509.CertificateBuilder(issuer, subject, key, x509.random_serial_number())
        # A day's grace for clocks that differ.
        .not_valid_before(now - timedelta(days=1))
        .not_valid_after(now + timedelta(days=days))
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key), critical=False)
    )


def _sign(draft: x509.CertificateBuilder, key: ec.EllipticCurvePrivateKey) -> Certificate:
    issuer = x509.AuthorityKeyIdentifier.from_issuer_public_key(key.public_key())
    signed = draft.add_extension(issuer, critical=False).sign(key, hashes.SHA256())
    return Certificate(signed.public_bytes(serialization.Encoding.PEM).decode())
