"""Decides which TLS certificates to trust, and tells an operator how to add one."""

import shlex
import ssl
from pathlib import Path

from dataprovider.sources.protocols.connection import outage


def context_trusting(file: Path) -> ssl.SSLContext:
    """Returns a context that trusts the system's authorities, and `file` if that exists."""
    context = ssl.create_default_context()
    context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN  # A server's own certificate will do.
    if file.exists():
        # From Python 3.13 the default is strict, which refuses a CA made by `openssl req -x509`.
        context.verify_flags &= ~ssl.VERIFY_X509_STRICT
        try:
            context.load_verify_locations(file)
        except OSError:
            raise outage(f"{file} holds no certificate in PEM that can be read") from None
    return context


def untrusted(why: str, address: str, file: Path, starts_in_ftp: bool = False) -> ConnectionError:
    """Returns the error for an untrusted certificate, with the command that would trust it."""
    fetch = f"openssl s_client -connect {address}{' -starttls ftp' * starts_in_ftp} </dev/null"
    folder, path = shlex.quote(str(file.parent)), shlex.quote(str(file))
    return outage(
        f"its certificate is not trusted ({why}). If its owner confirms it, trust it with "
        f"`mkdir -p {folder} && {fetch} | openssl x509 >> {path}`"
    )
