"""Giving a member a token for the simulator, and taking it away."""

from riskcube.store.folder import Location, local_file
from tasks.server.tokens import issue, revoke_all


def token(*, member: str, tokens: Location, revoke: bool = False) -> str | None:
    """A new token, of which the file `tokens` keeps only a hash. The member's others stay valid.

    With `revoke`, all of the member's tokens stop working at once, and None is returned.
    """
    file = local_file(tokens, "--tokens")
    if revoke:
        revoke_all(file, member)
        return None
    return issue(file, member)
