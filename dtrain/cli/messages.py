"""Plain lines for the user."""

import os
import sys


def is_speaker() -> bool:
    """Whether this process speaks for its host, so that what all ranks know is said once."""
    return os.environ.get("LOCAL_RANK", "0") == "0"


def printable(text: str) -> str:
    """A user's text with its control characters spelt out, so that a terminal does not act on them."""
    return "".join(c if c.isprintable() or (c.isspace() and c > "\x85") else ascii(c)[1:-1] for c in text)


def say(message: str) -> None:
    sys.stderr.write(printable(message) + "\n")
    sys.stderr.flush()
