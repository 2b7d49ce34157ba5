import contextlib
import io
import os
import sys
import threading
import time

import pytest

from torch_oem._names import on_command_line


@pytest.fixture(autouse=True)
def flags_in_messages():
    before = on_command_line.set(True)
    yield
    on_command_line.reset(before)


def as_bytes(content):
    return content if isinstance(content, bytes) else content.encode()


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """Write text or bytes to a file, exactly as given, and return its path."""
    folder = tmp_path_factory.mktemp("saved")

    def save(content, name="data.txt"):
        (folder / name).write_bytes(as_bytes(content))
        return folder / name

    return save


class SlowPipe(io.RawIOBase):
    """Standard input that hands over one chunk for each read, and counts them. It cannot be waited on."""

    def __init__(self, chunks):
        self.chunks, self.given = list(map(as_bytes, chunks)), 0

    def readable(self):
        return True

    def readinto(self, buffer):
        chunk = self.chunks[self.given] if self.given < len(self.chunks) else b""
        self.given += 1
        buffer[: len(chunk)] = chunk
        return len(chunk)


@pytest.fixture(scope="module")
def piped():
    """Put chunks on standard input, each so long after the one before that nothing can be put off for it."""
    with pytest.MonkeyPatch.context() as patch:

        def pipe(chunks):
            patch.setattr(sys, "stdin", io.TextIOWrapper(io.BufferedReader(raw := SlowPipe(chunks))))
            return raw

        yield pipe


@pytest.fixture(scope="module")
def written():
    """Return a context in which a thread writes chunks to standard input, through a real pipe. A number is a pause."""

    def write(chunks, end):
        with contextlib.suppress(BrokenPipeError), os.fdopen(end, "wb") as stream:
            for chunk in chunks:
                if isinstance(chunk, float):
                    time.sleep(chunk)
                else:
                    stream.write(as_bytes(chunk))
                    stream.flush()

    @contextlib.contextmanager
    def context(chunks):
        reading, writing = os.pipe()
        (thread := threading.Thread(target=write, args=(chunks, writing))).start()
        with os.fdopen(reading) as stream, pytest.MonkeyPatch.context() as patch:
            patch.setattr(sys, "stdin", stream)
            yield
        thread.join()

    return context
