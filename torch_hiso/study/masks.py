"""Pairwise masks that cancel in a total and nowhere else, after Bonawitz et al. (2017).

Each pair of sites shares a secret. For each sum, a site adds a stream drawn from the secret of each
later site, and subtracts that of each earlier one.
"""

import hashlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from torch_hiso.errors import StudyError
from torch_hiso.study.transport.certificates import Certificate, sign
from torch_hiso.study.transport.fixed_point import Residues


@dataclass
class Channel:
    """Messages that all sites handle in one order, and a running hash of all that they have said.

    Streams are drawn from the hash, which changes with every sum. So none serves twice, and the
    masks cancel only if all sites have heard the same things, and so answer the same question.
    """

    name: str
    digest: bytes

    def absorb(self, *parts: bytes) -> None:
        running = hashlib.sha256(self.digest)
        for part in parts:
            running.update(len(part).to_bytes(8) + part)
        self.digest = running.digest()

    def fork(self, name: str) -> "Channel":
        """A channel for messages that travel beside this one's. Its `name` must be new."""
        channel = Channel(name, self.digest)
        channel.absorb(b"fork", name.encode())
        return channel


class Masks:
    """One site's side.

    Args:
        name: the site's, among the `certificates` of all sites in their order.
        key: the private key of its certificate, as PEM.
        secret: 32 random bytes, which are this run's alone.
        terms: the study, as all sites must have it.
    """

    def __init__(
        self,
        name: str,
        certificates: Mapping[str, Certificate],
        key: bytes,
        secret: bytes,
        terms: Mapping[str, str],
    ) -> None:
        self._name, self._certificates, self._key = name, certificates, key
        self._private = X25519PrivateKey.from_private_bytes(
            # A secret that an abandoned run left behind is then of no use without the site's key.
            HKDF(hashes.SHA256(), 32, secret, b"torch-hiso run").derive(key)
        )
        self.study_digest = hashlib.sha256(json.dumps(sorted(terms.items())).encode()).digest()
        # For each other site, whether its stream is added or subtracted, and the shared secret.
        self._pairs: list[tuple[int, bytes]] = []

    def _signed_text(self, site: str, offer: Mapping[str, Any]) -> bytes:
        fields = sorted((key, value) for key, value in offer.items() if key != "signature")
        return b"torch-hiso masks" + self.study_digest + json.dumps([site, fields]).encode()

    def offer(self, **more: int) -> dict[str, Any]:
        """This run's public key and `more`, signed for this study."""
        offer = {"key": self._private.public_key().public_bytes_raw().hex(), **more}
        return offer | {"signature": sign(self._key, self._signed_text(self._name, offer)).hex()}

    def accept(self, offers: Sequence[Any]) -> None:
        """Take every site's offer, in order."""
        self._pairs, sign_of_stream = [], -1
        for (site, certificate), offer in zip(self._certificates.items(), offers, strict=True):
            try:
                certificate.verify(
                    bytes.fromhex(offer["signature"]), self._signed_text(site, offer)
                )
                public = X25519PublicKey.from_public_bytes(bytes.fromhex(offer["key"]))
                shared = self._private.exchange(public)
            except (ValueError, TypeError, KeyError):
                raise StudyError(
                    f"The key that reached {self._name} for {site} is not signed by {site}. A site "
                    "on the way may have swapped it. No sum was sent. Find out why before you "
                    "start again."
                ) from None
            if site == self._name:
                sign_of_stream = 1
            else:
                self._pairs.append((sign_of_stream, shared))

    def confirmation(self, digest: bytes) -> str:
        """A signature of the `digest` of all offers. It covers the other sites' new keys, so it
        shows them that this site's offer is of this run, and no replay of an earlier one.
        """
        return sign(self._key, b"torch-hiso keys seen" + digest).hex()

    def check_confirmations(self, digest: bytes, signatures: Sequence[Any]) -> None:
        for (site, certificate), text in zip(self._certificates.items(), signatures, strict=True):
            try:
                certificate.verify(bytes.fromhex(text), b"torch-hiso keys seen" + digest)
            except (ValueError, TypeError):
                raise StudyError(
                    f"{site} has not signed the keys that reached {self._name}. A site on the way "
                    "may have replayed an old one. Find out why before you start again."
                ) from None

    def random(self, channel: Channel) -> np.random.Generator:
        """Draws that no other site can foresee, and that a resumed run makes again."""
        hkdf = HKDF(hashes.SHA256(), 32, b"torch-hiso noise", channel.digest)
        return np.random.default_rng(int.from_bytes(hkdf.derive(self._private.private_bytes_raw())))

    def cover(self, residues: Residues, channel: Channel) -> None:
        assert len(self._pairs) == len(self._certificates) - 1
        zeros = bytes(residues.size)
        for sign_of_stream, shared in self._pairs:
            key = HKDF(hashes.SHA256(), 32, self.study_digest, channel.digest).derive(shared)
            # Each key draws one stream, so the nonce need not vary.
            stream = Cipher(algorithms.ChaCha20(key, bytes(16)), None).encryptor().update(zeros)
            residues.add(stream, sign_of_stream)
