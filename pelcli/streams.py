"""Reading what may be a pipe, which can be read only once."""

import sys

from pelcli.errors import PelError


def standard_input(fault: type[PelError], most: int = -1) -> bytes:
    """Return its bytes, or raise `fault` if it is closed."""
    try:
        return sys.stdin.buffer.read(most)
    except (AttributeError, OSError, ValueError):
        raise fault(
            "Cannot read standard input: it is closed. Pipe something in, or name a file in place "
            "of '-'."
        ) from None
