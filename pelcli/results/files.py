"""Writing a set of files so that a failure leaves the earlier set whole."""

import os
import signal
import tempfile
import threading
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

from pelcli.errors import OutputError


def write_files(
    directory: Path,
    contents: Mapping[str, str | bytes],
    inputs: Sequence[Path] = (),
    outdated: Collection[str] = (),
) -> None:
    """Write all the files or none, and remove the `outdated` ones of an earlier run.

    Everything is first written beside its place; only renames follow.
    """
    names = [*contents, *(name for name in outdated if name not in contents)]
    try:
        check_destination(directory, names, inputs)
        directory.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".pel-", dir=directory) as scratch:
            for name, content in contents.items():
                _write(Path(scratch, "new-" + name), content)
            with _uninterrupted():
                _swap(directory, Path(scratch), names, contents)
    except OSError as error:
        raise OutputError(
            f"Cannot write to {directory}: {error.strerror or error}. Any earlier results there "
            "are unchanged. Free some space, close the files, or choose another folder with --out."
        ) from None


def check_destination(directory: Path, names: Collection[str], inputs: Sequence[Path]) -> None:
    """Refuse a folder in which a result would take the place of an input or of a folder."""
    if directory.exists() and not directory.is_dir():
        raise OutputError(f"{directory} is a file, not a folder. Name a folder with --out.")
    for target in (directory / name for name in names):
        if target.is_dir():
            raise OutputError(f"{target} is a folder. Move it, or choose another place with --out.")
        if target.exists() and any(path.exists() and target.samefile(path) for path in inputs):
            raise OutputError(
                f"{target} is an input of this run, and results never overwrite an input. Choose "
                "another folder with --out, or rename the file."
            )


def _write(path: Path, content: str | bytes) -> None:
    with path.open("wb") as file:
        file.write(content.encode(errors="replace") if isinstance(content, str) else content)
        file.flush()
        os.fsync(file.fileno())


def _swap(directory: Path, scratch: Path, names: list[str], written: Collection[str]) -> None:
    """Move every earlier file out before a new one comes in, so that not even a kill mixes runs.

    The JSON file or the page is first out and last in: while it is there, the set is whole.
    """
    ordered = sorted(names, key=lambda name: not name.endswith((".json", ".html")))
    moves = [
        (directory / name, scratch / f"old-{name}")
        for name in ordered
        if (directory / name).exists()
    ]
    moves += [
        (scratch / f"new-{name}", directory / name) for name in reversed(ordered) if name in written
    ]
    done = []
    try:
        for source, target in moves:
            source.replace(target)
            done.append((source, target))
    except BaseException:
        for source, target in reversed(done):
            target.replace(source)
        raise


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Hold back Ctrl-C and a polite kill until the block is over."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    held: list[int] = []
    handlers = {
        number: signal.signal(number, lambda received, _: held.append(received))
        for number in (signal.SIGINT, signal.SIGTERM)
    }
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        for received in held:
            signal.raise_signal(received)
