"""A party's key and certificate, which serve for TLS and for signing what it records."""

import hashlib
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from shlex import quote
from typing import Self

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from fedsparse.errors import InputError
from fedsparse.protocol.schema import SERVER
from fedsparse.storage import read_bytes, write_whole

# gRPC's TLS does not take Ed25519 certificates, so the keys made here are P-256.
CURVES = ("secp256r1", "secp384r1")
_ECDSA = ec.ECDSA(hashes.SHA256())
# What cryptography raises on bytes that are not a certificate it supports.
UNREADABLE = (ValueError, TypeError, KeyError, UnsupportedAlgorithm, x509.InvalidVersion)
PEM_BYTES = 2**20
NEW_AUTHORITY = (
    "The coordinator must make a new one with `fedsparse certs init` in a new folder, sign the "
    "sites' requests again, and give every site the new ca.crt."
)


def new_key() -> ec.EllipticCurvePrivateKey:
    return ec.generate_private_key(ec.SECP256R1())


def key_pem(key: ec.EllipticCurvePrivateKey) -> bytes:
    return key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )


def load_key(path: Path) -> ec.EllipticCurvePrivateKey:
    try:
        key = serialization.load_pem_private_key(read_bytes(path, PEM_BYTES), password=None)
    except UNREADABLE:
        key = None
    if not isinstance(key, ec.EllipticCurvePrivateKey):
        raise InputError(
            f"{path} is not a fedsparse key. Restore it from a copy. Failing that, a site deletes "
            "it and makes another with `fedsparse certs request`."
        )
    return key


def fingerprint(key: ec.EllipticCurvePublicKey) -> str:
    """Of the key and not the certificate, so a site can publish it before anyone signs."""
    encoded = key.public_bytes(
        serialization.Encoding.DER, serialization.PublicFormat.SubjectPublicKeyInfo
    )
    return hashlib.sha256(encoded).hexdigest()


def common_name(subject: x509.Name) -> str:
    (name,) = subject.get_attributes_for_oid(x509.NameOID.COMMON_NAME)
    return str(name.value)


class Certificate:
    """Raises ValueError if the text is not a certificate with one name and an elliptic key."""

    def __init__(self, pem: str) -> None:
        try:
            self.x509 = x509.load_pem_x509_certificate(pem.encode())
            self.name = common_name(self.x509.subject)
            key = self.x509.public_key()
        except UNREADABLE:
            raise ValueError("the certificate cannot be read") from None
        if not isinstance(key, ec.EllipticCurvePublicKey):
            raise ValueError("the certificate's key is of the wrong kind")
        self.key = key
        # Encoded afresh, so that no text around the certificate travels with it.
        self.pem = self.x509.public_bytes(serialization.Encoding.PEM).decode()
        self.fingerprint = fingerprint(key)

    @classmethod
    def load(cls, path: Path) -> Self:
        try:
            return cls(read_bytes(path, PEM_BYTES).decode())
        except ValueError:
            raise InputError(
                f"{path} is not a fedsparse certificate. Get it again from the coordinator, who "
                "writes a site's with `fedsparse certs sign`, and the server's with `certs renew`."
            ) from None

    def issued_by(self, authority: "Certificate") -> bool:
        """Dates are left to `unfit`: an old ledger must verify after its certificate expires."""
        try:
            self.x509.verify_directly_issued_by(authority.x509)
        except (InvalidSignature, *UNREADABLE):
            return False
        return True

    def unfit(self) -> str | None:
        """Why it cannot serve in a new run, if it cannot."""
        start, end = self.x509.not_valid_before_utc, self.x509.not_valid_after_utc
        if self.key.curve.name not in CURVES:
            return f"has a key on the curve {self.key.curve.name}, which fedsparse does not accept"
        if datetime.now(UTC) > end:
            return f"expired on {end:%Y-%m-%d}"
        if datetime.now(UTC) < start:
            return f"is not valid before {start:%Y-%m-%d}, if this machine's clock is right"
        return None

    def signed(self, purpose: bytes, content: bytes, signature: str) -> bool:
        try:
            self.key.verify(bytes.fromhex(signature), _labelled(purpose, content), _ECDSA)
        except (InvalidSignature, ValueError):
            return False
        return True


def require_fit_authority(authority: Certificate, folder: Path) -> None:
    if fault := authority.unfit():
        raise InputError(
            f"The authority's certificate, {folder / 'ca.crt'}, {fault}. {NEW_AUTHORITY}"
        )


def how_to_renew(name: str, folder: str = "DIR") -> str:
    if name == SERVER:
        return f"The coordinator gets a new one with `fedsparse certs renew {folder}`."
    return (
        f"For a new one, the site runs `fedsparse certs request {quote(name)} --out {folder}`, "
        "and the coordinator signs that request with `fedsparse certs sign`."
    )


def _labelled(purpose: bytes, content: bytes) -> bytes:
    """So that a signature made for one purpose is void for any other."""
    return b"fedsparse " + purpose + b"\0" + content


@dataclass(frozen=True)
class Identity:
    key: ec.EllipticCurvePrivateKey
    certificate: Certificate
    authority: Certificate

    @property
    def name(self) -> str:
        return self.certificate.name

    def sign(self, purpose: bytes, content: bytes) -> str:
        return self.key.sign(_labelled(purpose, content), _ECDSA).hex()

    def save(self, folder: Path) -> None:
        write_whole(folder / f"{self.name}.key", key_pem(self.key), private=True)
        write_whole(folder / f"{self.name}.crt", self.certificate.pem.encode())
        write_whole(folder / "ca.crt", self.authority.pem.encode())

    @classmethod
    def load(cls, folder: Path, name: str) -> Self:
        """From NAME.key, NAME.crt and ca.crt."""
        path = folder / f"{name}.crt"
        certificate, authority = Certificate.load(path), Certificate.load(folder / "ca.crt")
        key = load_key(folder / f"{name}.key")
        require_fit_authority(authority, folder)
        if certificate.name != name:
            fault = f"was issued to {certificate.name!r}, not {name!r}"
        elif certificate.fingerprint != fingerprint(key.public_key()):
            fault = f"does not belong to {name}.key"
        elif not certificate.issued_by(authority):
            fault = "was not signed by the authority in ca.crt"
        elif unfit := certificate.unfit():
            fault = unfit
        else:
            return cls(key, certificate, authority)
        raise InputError(f"{path} {fault}. {how_to_renew(name, quote(str(folder)))}")
