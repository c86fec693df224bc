"""Mutual TLS: a private certificate authority, and a certificate for each role."""

import os
import ssl
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from distributed.security import Security

from cluster.errors import UsageError

ROLES = ("scheduler", "worker", "client")


def make_certificates(folder: Path, days: int) -> None:
    """Write ca.pem and ca.key, and ROLE.pem and ROLE.key for each role. Nothing is replaced."""
    names = [f"{name}.{suffix}" for name in ("ca", *ROLES) for suffix in ("pem", "key")]
    if present := [name for name in names if (folder / name).exists()]:
        raise UsageError(f"{folder} already holds {present[0]}; choose an empty folder")
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    authority = ec.generate_private_key(ec.SECP256R1())
    for name in ("ca", *ROLES):
        key = authority if name == "ca" else ec.generate_private_key(ec.SECP256R1())
        certificate = _certificate(name, key, authority, days)
        (folder / f"{name}.pem").write_bytes(certificate.public_bytes(serialization.Encoding.PEM))
        descriptor = os.open(folder / f"{name}.key", os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
        with open(descriptor, "wb") as stream:
            form = (serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8)
            stream.write(key.private_bytes(*form, serialization.NoEncryption()))


def _certificate(
    name: str, key: ec.EllipticCurvePrivateKey, authority: ec.EllipticCurvePrivateKey, days: int
) -> x509.Certificate:
    def subject(role: str) -> x509.Name:
        return x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, f"riskcube {role}")])

    now, is_authority = datetime.now(UTC), key is authority
    usage = x509.KeyUsage(
        digital_signature=True,
        key_cert_sign=is_authority,
        crl_sign=is_authority,
        content_commitment=False,
        key_encipherment=False,
        data_encipherment=False,
        key_agreement=False,
        encipher_only=False,
        decipher_only=False,
    )
    return (
        x509.CertificateBuilder()
        .subject_name(subject(name))
        .issuer_name(subject("ca"))
        .public_key(key.public_key())
        .serial_number(x509.random_serial_number())
        .not_valid_before(now - timedelta(hours=1))
        .not_valid_after(now + timedelta(days=days))
        .add_extension(x509.BasicConstraints(is_authority, 0 if is_authority else None), True)
        .add_extension(usage, True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), False)
        .add_extension(
            x509.AuthorityKeyIdentifier.from_issuer_public_key(authority.public_key()), False
        )
        .sign(authority, hashes.SHA256())
    )


def security(folder: Path | None, role: str) -> Security:
    """A role's TLS settings, from a folder of certificates; with none, Dask's own configuration."""
    if folder is None:
        return Security()
    authority, certificate, key = (
        str(folder / n) for n in ("ca.pem", f"{role}.pem", f"{role}.key")
    )
    try:
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        context.load_verify_locations(authority)
        context.load_cert_chain(certificate, key)
    except OSError as error:
        raise UsageError(
            f"{folder} needs a readable ca.pem, {role}.pem and {role}.key ({error.strerror});"
            " `riskcube certs` makes them"
        ) from error
    credentials = {f"tls_{role}_cert": certificate, f"tls_{role}_key": key}
    return Security(require_encryption=True, tls_ca_file=authority, **credentials)
