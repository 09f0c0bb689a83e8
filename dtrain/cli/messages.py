"""Plain lines for the user."""

import os
import sys

from dtrain.errors import printable
from dtrain.network.launcher import is_rank


def is_speaker() -> bool:
    """Whether this process speaks for its host, so that what all ranks know is said once."""
    return not is_rank() or os.environ.get("LOCAL_RANK", "0") == "0"


def say(message: str) -> None:
    sys.stderr.write(printable(message) + "\n")
    sys.stderr.flush()
