"""Cores that several processes share, as make's jobs do: each free one is a byte in a pipe."""

import os


class Cores:
    """Processes that are forked after this is made draw on the same cores."""

    def __init__(self, count: int) -> None:
        self._taking, self._giving = os.pipe()
        os.set_blocking(self._taking, False)
        os.write(self._giving, bytes(count))

    def fileno(self) -> int:
        """Return what can be read, and so waited for, while a core is free."""
        return self._taking

    def take(self) -> bool:
        """Take a core if one is free."""
        try:
            return bool(os.read(self._taking, 1))
        except BlockingIOError:
            return False

    def give_back(self) -> None:
        os.write(self._giving, bytes(1))

    def close(self) -> None:
        os.close(self._taking)
        os.close(self._giving)
