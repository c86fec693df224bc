"""What replaces a file or a folder takes over who may read it."""

import errno
import os
import stat
from contextlib import suppress

_ACCESS_LISTS = ("system.posix_acl_access", "system.posix_acl_default", "system.nfs4_acl")


def copy_permissions(old: str, new: str, *, adding: int = 0) -> None:
    """Give `new` the owner, group, access lists and mode of `old`, with the mode bits `adding`."""
    wanted, present = os.stat(old), os.stat(new)
    mode = stat.S_IMODE(wanted.st_mode) | adding
    if wanted.st_gid != present.st_gid:
        try:
            os.chown(new, -1, wanted.st_gid)
        except PermissionError:  # what that group was allowed must not pass to ours
            mode &= ~stat.S_IRWXG | (mode & stat.S_IRWXO) << 3
    if wanted.st_uid != present.st_uid:
        with suppress(PermissionError):  # only root may give a file away
            os.chown(new, wanted.st_uid, -1)
    lists = _access_lists(old)
    for name in _access_lists(new).keys() - lists.keys():
        os.removexattr(new, name)
    for name, entries in lists.items():
        os.setxattr(new, name, entries)
    if mode != stat.S_IMODE(os.stat(new).st_mode):  # some file systems refuse any chmod
        os.chmod(new, mode)


def _access_lists(path: str) -> dict[str, bytes]:
    if not hasattr(os, "listxattr"):
        return {}
    try:
        names = os.listxattr(path)
    except OSError as error:
        if error.errno not in (errno.ENOTSUP, errno.ENOSYS):
            raise
        return {}
    return {name: os.getxattr(path, name) for name in names if name in _ACCESS_LISTS}
