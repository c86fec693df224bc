"""What can go wrong with a cluster."""


class ClusterError(Exception):
    """The cluster is unreachable, unfit for the job, or failed during it."""


class UsageError(ClusterError):
    """The options make no sense, or are unsafe."""
