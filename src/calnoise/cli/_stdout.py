"""Standard output that fails in one line, like any other output."""

import io
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout, suppress
from typing import Any

from calnoise.errors import OutputError

_NAME = "standard output"


@contextmanager
def checked_stdout() -> Iterator[None]:
    """Escape what standard output cannot encode, and raise `OutputError` if it takes no more."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    with redirect_stdout(stream := _Checked(sys.stdout)):  # type: ignore[type-var]
        try:
            yield
        finally:
            stream.flush()


class _Checked:
    def __init__(self, stream: Any) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        if self._stream is None:
            raise OutputError(_NAME, "cannot be written: it is closed")
        with self._explained():
            return self._stream.write(text)

    def flush(self) -> None:
        if self._stream is not None:
            with self._explained():
                self._stream.flush()

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            with suppress(OSError):  # Or Python tries again as it ends, and prints that failure.
                self._stream.close()
            self._stream = None
            if isinstance(error, BrokenPipeError):  # The reader has had enough, as `head` does.
                sys.exit(1)
            raise OutputError(_NAME, f"cannot be written: {error.strerror or error}") from None
