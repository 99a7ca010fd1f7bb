"""Keeping two runs out of one folder. The lock is on a file, since NFS shares no lock on a folder between machines."""

import errno
import fcntl
import os
from contextlib import suppress
from pathlib import Path

from vegfire.errors import InputError

LOCK = ".lock"


class Lock:
    """Held until `release`, or until the process ends in any way."""

    def __init__(self, folder: Path) -> None:
        self._file, self._handle = folder / LOCK, -1
        while self._handle < 0:
            try:
                self._handle = os.open(self._file, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o666)
            except OSError as error:
                if error.errno in (errno.EACCES, errno.EROFS) and not os.access(folder, os.W_OK):
                    return  # a finished result can still be read, and this run could disturb nothing
                raise
            try:
                fcntl.flock(self._handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                self._close()
                raise InputError(f"{folder}: another run is writing to this folder") from None
            except OSError:
                return  # some network file systems have no locks
            if not self._is_current():
                self._close()

    def release(self) -> None:
        if self._handle >= 0:
            with suppress(OSError):
                self._file.unlink()
            self._close()

    def _is_current(self) -> bool:
        """The last holder may have removed the file between our opening it and locking it."""
        try:
            return os.path.samestat(os.fstat(self._handle), self._file.stat())
        except FileNotFoundError:
            return False

    def _close(self) -> None:
        os.close(self._handle)
        self._handle = -1
