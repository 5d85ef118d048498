"""TLS settings. A server's certificate and name are always verified."""

import functools
import os
import ssl
from typing import Any

from nitfstream.errors import UsageError
from nitfstream.transport.link import HTTP, Link, describe


def client_context(link: Link) -> ssl.SSLContext:
    if link.scheme == "http" and not (link.ca or link.cert):
        deferred = _LazyContext(ssl.PROTOCOL_TLS_CLIENT)
        deferred.link = link
        return deferred
    return _loaded_context(link)


class _LazyContext(ssl.SSLContext):
    """The context for plain HTTP, which loads the authorities only after a redirect to HTTPS."""

    link: Link

    def wrap_socket(self, *arguments: Any, **options: Any) -> ssl.SSLSocket:
        return _loaded_context(self.link).wrap_socket(*arguments, **options)

    def wrap_bio(self, *arguments: Any, **options: Any) -> ssl.SSLObject:
        return _loaded_context(self.link).wrap_bio(*arguments, **options)


def _loaded_context(link: Link) -> ssl.SSLContext:
    try:
        if link.scheme in HTTP and not link.ca:
            if not link.cert:
                return _shared_web_context(os.getenv("SSL_CERT_FILE"), os.getenv("SSL_CERT_DIR"))
            context = _web_context()
        else:
            context = ssl.create_default_context(cafile=link.ca)
        if link.cert:
            context.load_cert_chain(link.cert)
    except OSError as error:
        raise _unusable(error, link.ca, link.cert) from None
    return context


def server_context(cert: str, client_ca: str | None) -> ssl.SSLContext:
    """Return a server's context. With `client_ca`, each client needs a certificate from it."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    # Many senders close without a word. The file's own lengths tell whether it was cut.
    context.options |= getattr(ssl, "OP_IGNORE_UNEXPECTED_EOF", 0)
    # A sender that closes with a ticket unread resets the connection, and loses its last bytes.
    context.num_tickets = 0
    try:
        context.load_cert_chain(cert)
        if client_ca:
            context.load_verify_locations(client_ca)
            context.verify_mode = ssl.CERT_REQUIRED
    except OSError as error:
        raise _unusable(error, cert, client_ca) from None
    return context


def _web_context() -> ssl.SSLContext:
    import httpx

    return httpx.create_ssl_context()


@functools.lru_cache(maxsize=1)
def _shared_web_context(*environment: str | None) -> ssl.SSLContext:
    """Return one context for all, as loading the authorities takes longer than a near request."""
    return _web_context()


def _unusable(error: OSError, *paths: object) -> UsageError:
    names = " and ".join(str(path) for path in paths if path) or "the trusted authorities"
    hint = "; a certificate's file must also hold its key" if "PEM lib" in str(error) else ""
    return UsageError(f"cannot load {names} for TLS: {describe(error)}{hint}")
