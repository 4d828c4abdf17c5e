"""The finished draws of a study, kept on disk so that a killed study can resume."""

import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pelcli.errors import OutputError
from pelcli.results.formats import FORMAT_VERSION, plain
from pelcli.spec.study import StudySpec
from pelcli.version import __version__

JOURNAL = "draws.jsonl"
Outcome = dict[str, Any]


@contextmanager
def open_journal(
    directory: str | None, study: StudySpec
) -> Iterator[tuple[list[Outcome], Callable[[Outcome], None]]]:
    """Yield the draws already finished, and a function that records another.

    The first line names the study, and each later line is one draw. Without a directory,
    nothing is kept.
    """
    if directory is None:
        yield [], lambda outcome: None
        return
    path = Path(directory, JOURNAL)
    spec = plain(study.model_dump(by_alias=True, exclude={"output"}))
    header = {"format_version": FORMAT_VERSION, "pel": __version__, "spec": spec}
    with _naming_the_journal(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        file = path.open("a+b", buffering=0)

    def record(entry: Outcome) -> None:
        with _naming_the_journal(path):
            line = memoryview(json.dumps(entry).encode() + b"\n")
            while line:
                line = line[file.write(line) :]

    with file:
        with _naming_the_journal(path):
            content = path.read_bytes()
            # A kill can leave half a line at the end.
            whole = content[: content.rfind(b"\n") + 1]
            entries = _parse(whole, path, header)
            file.truncate(len(whole))
        if not entries:
            record(header)
        yield entries[1:], record


def _parse(content: bytes, path: Path, header: Outcome) -> list[Outcome]:
    advice = "Choose another folder with --out, or delete that file to start again."
    try:
        entries = [json.loads(line) for line in content.splitlines()]
        saved = {"release of pel": entries[0]["pel"]} | entries[0]["spec"] if entries else None
    except (ValueError, KeyError, TypeError):
        raise OutputError(f"{path} is damaged, or is not a study's. {advice}") from None
    wanted = {"release of pel": header["pel"]} | header["spec"]
    if saved and (differing := [key for key in wanted if saved.get(key) != wanted[key]]):
        raise OutputError(
            f"{path} holds the draws of a different spec (it differs in: {', '.join(differing)}). "
            f"{advice}"
        )
    return entries


@contextmanager
def _naming_the_journal(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise OutputError(
            f"Cannot write {path}: {error.strerror}. Free some space and run the command again to "
            "resume, or choose another folder with --out."
        ) from None
