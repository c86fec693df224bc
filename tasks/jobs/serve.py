"""The members' simulator, as a server."""

from collections.abc import Callable
from importlib.util import find_spec

from riskcube.findings import InputError
from riskcube.store.folder import Location, local_file
from tasks.server.limits import RATE


def serve(
    run: Location,
    *,
    tokens: Location | None = None,
    host: str = "127.0.0.1",
    port: int = 8000,
    tls_cert: Location | None = None,
    tls_key: Location | None = None,
    insecure: bool = False,
    rate: float = RATE,
    ready: Callable[[str], None] = print,
) -> None:
    """Serve a run, or the newest of a folder of runs, until interrupted.

    `ready` is called with the address once it answers.
    """
    if not (find_spec("fastapi") and find_spec("uvicorn")):
        raise InputError("serve needs the server extra: in a clone, pip install '.[server]'")
    from tasks.server.app import create_app
    from tasks.server.listening import Listener
    from tasks.server.runs import Runs
    from tasks.server.tokens import Tokens

    members = None if tokens is None else Tokens(local_file(tokens, "--tokens"))
    listener = Listener(host, port, tls_cert, tls_key, insecure=insecure, has_tokens=bool(members))
    with listener, Runs(run).watched() as runs:
        listener.serve(create_app(runs, members, rate=rate), ready)
