"""Start or join a Dask cluster, and see a graph through. Knows no finance."""

from typing import TYPE_CHECKING, Any

from cluster.errors import ClusterError

if TYPE_CHECKING:
    from cluster.connection import connect

__all__ = ["ClusterError", "connect"]


def __getattr__(name: str) -> Any:
    """Importing Dask takes most of a second, so it waits until `connect` is wanted."""
    if name != "connect":
        raise AttributeError(f"module 'cluster' has no attribute {name!r}")
    from cluster.connection import connect

    return connect
