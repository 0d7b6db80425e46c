"""This application's certificate, and the check of the server's."""

import ipaddress
import logging
import socket
from pathlib import Path
from typing import NamedTuple

from asyncua.crypto import cert_gen
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric.rsa import RSAPrivateKey
from cryptography.hazmat.primitives.serialization import Encoding
from cryptography.x509 import verification
from cryptography.x509.oid import ExtendedKeyUsageOID

from stagewatch.charts.core.errors import InputError
from stagewatch.pipeline.common.outputs import atomic_file, write_file
from stagewatch.pipeline.jobs.bridge.source import ServerAddress
from stagewatch.pipeline.plant_file.servers import OpcUaSettings
from stagewatch.transforms.core.credentials import read_secret
from stagewatch.transforms.core.storage import read_bounded

log = logging.getLogger(__name__)
_OWN_FILES = ("opcua-client.der", "opcua-client.key")
_VALID_DAYS = 3650
_PEM = b"-----BEGIN"


class KeyPair(NamedTuple):
    path: str
    certificate: x509.Certificate
    key: RSAPrivateKey

    @property
    def application_uri(self) -> str:
        """A server refuses a client that gives another name than its certificate does."""
        for extension in self.certificate.extensions:
            if isinstance(extension.value, x509.SubjectAlternativeName):
                for uri in extension.value.get_values_for_type(x509.UniformResourceIdentifier):
                    return uri
        raise InputError(f"opcua: {self.path} has no URI among its alternative names, which OPC UA requires")


def own_key_pair(settings: OpcUaSettings, folder: Path) -> KeyPair:
    """The one that the settings name, or else the one in `folder`, which is made on first use."""
    if settings.certificate_file and settings.key_file:
        return load_key_pair(settings.certificate_file, settings.key_file, settings)
    certificate_file, key_file = (folder / name for name in _OWN_FILES)
    if not certificate_file.exists():
        _make_key_pair(certificate_file, key_file)
    return load_key_pair(str(certificate_file), str(key_file), settings)


def _make_key_pair(certificate_file: Path, key_file: Path) -> None:
    key, host = cert_gen.generate_private_key(), socket.gethostname()
    names = [x509.UniformResourceIdentifier(f"urn:{host}:stagewatch"), x509.DNSName(host)]
    uses = [ExtendedKeyUsageOID.CLIENT_AUTH, ExtendedKeyUsageOID.SERVER_AUTH]
    subject = {"organizationName": "Stagewatch"}
    certificate = cert_gen.generate_self_signed_app_certificate(key, "Stagewatch", subject, names, uses, _VALID_DAYS)
    with atomic_file(key_file) as scratch:
        scratch.chmod(0o600)
        scratch.write_bytes(cert_gen.dump_private_key_as_pem(key))
    write_file(certificate_file, certificate.public_bytes(Encoding.DER))
    log.info("made the certificate %s, and its key %s; keep both beside the plant file", certificate_file, key_file)


def load_key_pair(certificate_file: str, key_file: str, settings: OpcUaSettings) -> KeyPair:
    certificate, data = _certificates(certificate_file)[0], read_bounded(key_file, 1 << 20, "a key")
    load = serialization.load_pem_private_key if _PEM in data else serialization.load_der_private_key
    try:
        try:
            key = load(data, None)
        except TypeError:  # it is encrypted
            password = read_secret(settings.key_password_env, settings.key_password_file, "opcua.key_password")
            key = load(data, (password or "").encode())
    except (ValueError, TypeError):
        raise InputError(f"opcua: {key_file} is no key in PEM or DER, or `key_password_env` is not right") from None
    if not isinstance(key, RSAPrivateKey) or key.public_key() != certificate.public_key():
        raise InputError(f"opcua: {key_file} must be the RSA key of {certificate_file}")
    return KeyPair(certificate_file, certificate, key)


def _certificates(path: str) -> list[x509.Certificate]:
    data = read_bounded(path, 1 << 20, "certificates")
    try:
        return x509.load_pem_x509_certificates(data) if _PEM in data else [x509.load_der_x509_certificate(data)]
    except ValueError:
        raise InputError(f"opcua: {path} is no certificate in PEM or DER") from None


def trusted_certificate(chain: bytes | None, settings: OpcUaSettings, address: ServerAddress) -> x509.Certificate:
    """The server's own, which is the first of its `chain`, if the settings trust it."""
    try:  # DER gives a certificate's length in its third and fourth byte
        certificate = x509.load_der_x509_certificate(chain[: 4 + int.from_bytes(chain[2:4])] if chain else b"")
    except ValueError:
        raise InputError(f"opcua: {address.url} has no certificate that can be read") from None
    sha256, sha1 = (certificate.fingerprint(kind).hex() for kind in (hashes.SHA256(), hashes.SHA1()))
    given = "".join(filter(str.isalnum, settings.fingerprint or "")).lower()
    if not settings.check_certificate or given == sha256:
        return certificate
    if settings.ca_file:
        _verify(certificate, settings.ca_file, address)
        return certificate
    verdict = "has another certificate than `fingerprint` names" if given else "is not yet trusted"
    raise InputError(
        f"opcua: {address.url} {verdict}. Its certificate is for {certificate.subject.rfc4514_string()}, with the "
        f"thumbprint {sha1.upper()}. If the server's own settings show the same, trust it with fingerprint={sha256}"
    )


def _verify(certificate: x509.Certificate, ca_file: str, address: ServerAddress) -> None:
    """The web's rules for extensions do not hold in OPC UA, so only the chain, the dates and the host are checked."""
    try:
        host: x509.DNSName | x509.IPAddress = x509.IPAddress(ipaddress.ip_address(address.host))
    except ValueError:
        host = x509.DNSName(address.host.encode("idna").decode())
    anything, either = verification.ExtensionPolicy.permit_all(), verification.Criticality.AGNOSTIC
    rules = verification.PolicyBuilder().store(verification.Store(_certificates(ca_file)))
    rules = rules.extension_policies(
        ca_policy=anything.require_present(x509.BasicConstraints, either, None),
        ee_policy=anything.require_present(x509.SubjectAlternativeName, either, None),
    )
    try:
        rules.build_server_verifier(host).verify(certificate, [])
    except (verification.VerificationError, ValueError) as error:
        raise InputError(f"opcua.ca_file: {address.url} has a certificate that is not trusted: {error}") from None
