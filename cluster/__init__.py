"""Start or join a Dask cluster, and see a graph through. Knows no finance."""

from cluster.connection import connect
from cluster.errors import ClusterError

__all__ = ["ClusterError", "connect"]
