"""A site's private key and its self-signed certificate: making them, and reading them."""

import os
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, padding, rsa
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from torch_hiso.base.atomic import private_opener
from torch_hiso.errors import InputError

# The certificate itself is what is trusted, so it need not change with the site's address.
_HOST = "site.torch-hiso.invalid"
_LARGEST_FILE = 2**16
_PEM = serialization.Encoding.PEM


@dataclass(frozen=True)
class Certificate:
    parsed: x509.Certificate

    @property
    def pem(self) -> bytes:
        return self.parsed.public_bytes(_PEM)

    @property
    def fingerprint(self) -> str:
        return self.parsed.fingerprint(hashes.SHA256()).hex()

    @property
    def host(self) -> str:
        """The name that TLS must be told to expect."""
        for extension in self.parsed.extensions:
            if isinstance(extension.value, x509.SubjectAlternativeName):
                return next(iter(extension.value.get_values_for_type(x509.DNSName)), _HOST)
        names = self.parsed.subject.get_attributes_for_oid(NameOID.COMMON_NAME)
        return str(names[0].value) if names else _HOST

    def verify(self, signature: bytes, text: bytes) -> None:
        """Raise a `ValueError` unless its owner signed `text`."""
        key: Any = self.parsed.public_key()
        try:
            key.verify(signature, text, *_signature_scheme(key))
        except InvalidSignature:
            raise ValueError("the signature is wrong") from None

    def fault(self) -> str | None:
        """Why it is not valid now, if it is not."""
        first, last = self.parsed.not_valid_before_utc, self.parsed.not_valid_after_utc
        if datetime.now(UTC) > last:
            return f"expired on {last:%Y-%m-%d}"
        return f"is not valid until {first:%Y-%m-%d}" if datetime.now(UTC) < first else None


def sign(key_pem: bytes, text: bytes) -> bytes:
    key: Any = serialization.load_pem_private_key(key_pem, None)
    return key.sign(text, *_signature_scheme(key.public_key()))


def _signature_scheme(public_key: object) -> tuple[Any, ...]:
    """keygen's keys are on an elliptic curve, but a site may have made its own with RSA."""
    if isinstance(public_key, rsa.RSAPublicKey):
        return padding.PSS(padding.MGF1(hashes.SHA256()), 32), hashes.SHA256()
    return (ec.ECDSA(hashes.SHA256()),)


def make_pair(name: str, until: datetime) -> tuple[bytes, Certificate]:
    """A private key as PEM, and a certificate that can vouch for no other."""
    key = ec.generate_private_key(ec.SECP256R1())
    # Two sites may choose one name, and TLS finds a trusted certificate by its subject.
    fields = {NameOID.COMMON_NAME: name, NameOID.SERIAL_NUMBER: os.urandom(8).hex()}
    subject = x509.Name([x509.NameAttribute(*field) for field in fields.items()])
    uses = [ExtendedKeyUsageOID.SERVER_AUTH, ExtendedKeyUsageOID.CLIENT_AUTH]
    certificate = (
        x509.CertificateBuilder(subject, subject, key.public_key(), x509.random_serial_number())
        # A neighbour's clock may be behind.
        .not_valid_before(min(until, datetime.now(UTC)) - timedelta(days=1))
        .not_valid_after(until)
        .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
        .add_extension(x509.SubjectAlternativeName([x509.DNSName(_HOST)]), critical=False)
        .add_extension(x509.ExtendedKeyUsage(uses), critical=False)
        .sign(key, hashes.SHA256())
    )
    plain = serialization.NoEncryption()
    return key.private_bytes(_PEM, serialization.PrivateFormat.PKCS8, plain), Certificate(
        certificate
    )


def write_pair(name: str, folder: Path, days: int) -> tuple[Path, Path, Certificate]:
    key_path, certificate_path = folder / f"{name}.key", folder / f"{name}.crt"
    for path in (key_path, certificate_path):
        if os.path.lexists(path):
            raise InputError(
                f"{path} exists, and is never overwritten. Keep using it, or choose another output."
            )
    key, certificate = make_pair(name, datetime.now(UTC) + timedelta(days=days))
    folder.mkdir(parents=True, exist_ok=True)
    with open(key_path, "xb", opener=private_opener) as file:
        file.write(key)
    with certificate_path.open("xb") as file:
        file.write(certificate.pem)
    return key_path, certificate_path, certificate


def _read(path: Path, what: str) -> bytes:
    if not path.is_file():
        raise InputError(f"There is no file {path}, which should be {what}. Put it there.")
    with path.open("rb") as file:
        return file.read(_LARGEST_FILE)


def read_certificate(path: Path, site: str) -> Certificate:
    text = _read(path, f"the certificate of {site}")
    try:
        parsed = x509.load_pem_x509_certificate(text)
        key = parsed.public_key()
    except (ValueError, UnsupportedAlgorithm):
        raise InputError(
            f"{path} is no certificate. Ask {site} for the .crt file that keygen wrote."
        ) from None
    curve = key.curve if isinstance(key, ec.EllipticCurvePublicKey) else None
    if not (isinstance(key, rsa.RSAPublicKey) or isinstance(curve, ec.SECP256R1 | ec.SECP384R1)):
        kind = curve.name if curve else type(key).__name__.removesuffix("PublicKey")
        raise InputError(
            f"{path} has a key of the kind {kind}, but gRPC's TLS takes only RSA, P-256 and P-384. "
            f"Ask {site} for a new certificate, which keygen makes."
        )
    return Certificate(parsed)


def read_key(path: Path, certificate: Certificate, site: str) -> bytes:
    """The key as PEM, if it is the one that `certificate` stands for."""
    text = _read(path, f"the private key of {site}")
    try:
        key = serialization.load_pem_private_key(text, None)
    except (ValueError, TypeError, UnsupportedAlgorithm):
        raise InputError(
            f"{path} is no private key, or has a password. Give the .key file that keygen wrote."
        ) from None
    if key.public_key() != certificate.parsed.public_key():
        raise InputError(
            f"{path} is not the key of the certificate that the study names for {site}. Check "
            "name and key, or send your .crt file to whoever keeps the study."
        )
    return text
