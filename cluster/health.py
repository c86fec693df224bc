"""A port that says only whether the scheduler is responding, and so is safe to expose.

Kubernetes probes it.
"""

from collections.abc import Iterator
from contextlib import contextmanager

from tornado.web import Application, RequestHandler


class _Health(RequestHandler):
    def get(self) -> None:
        self.write("ok")


@contextmanager
def answering(host: str, port: int) -> Iterator[None]:
    """Serve /health from the running event loop, so that it falls silent if that does."""
    application = Application([("/health", _Health)], log_function=lambda handler: None)
    server = application.listen(port, host, max_body_size=2**12, idle_connection_timeout=10)
    try:
        yield
    finally:
        server.stop()
