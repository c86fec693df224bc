"""Certificates that are out of date. TLS decides who is refused; this only explains it."""

import os
import ssl
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING
from urllib.parse import urlsplit

from cryptography import x509

if TYPE_CHECKING:
    from distributed.security import Security

_REMEDY = (
    "check the clocks, or make new certificates with `riskcube certs --out NEW`, give them to"
    " every machine, and restart the cluster"
)
_PEEK_SECONDS = 3


def lapse(file: str | os.PathLike[str], *, bundle: bool = False) -> str | None:
    """How the file's first certificate is out of date, if it is. In a `bundle` any one will do."""
    with suppress(OSError, ValueError):
        chain = x509.load_pem_x509_certificates(Path(file).read_bytes())
        lapses = [_lapse(certificate) for certificate in (chain if bundle else chain[:1])]
        if all(lapses):
            return f"the certificate {file} {lapses[0]}"
    return None


def own_lapses(settings: "Security", role: str) -> str | None:
    """Which of a role's certificate and its authority's are out of date, and what to do."""
    files = settings.get_tls_config_for_role(role)
    found = (lapse(files["cert"] or ""), lapse(files["ca_file"] or "", bundle=True))
    return f"{' and '.join(filter(None, found))}; {_REMEDY}" if any(found) else None


def peer_lapses(address: str) -> str | None:
    """The same for the certificate that a scheduler shows to anyone who calls."""
    with suppress(OSError, ValueError):
        place = urlsplit(address)
        shown = ssl.get_server_certificate(
            (place.hostname or "", place.port or 0), timeout=_PEEK_SECONDS
        )
        if found := _lapse(x509.load_pem_x509_certificate(shown.encode())):
            return f"its certificate (scheduler.pem on its machine) {found}; {_REMEDY}"
    return None


def _lapse(certificate: x509.Certificate) -> str | None:
    now = datetime.now(UTC)
    if now > (end := certificate.not_valid_after_utc):
        return f"expired on {end:%Y-%m-%d at %H:%M} UTC"
    if now < (start := certificate.not_valid_before_utc):
        return f"is not yet valid (not until {start:%Y-%m-%d at %H:%M} UTC)"
    return None
