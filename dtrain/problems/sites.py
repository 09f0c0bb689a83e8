"""`--sites COLUMN`: the agents are the values of a column."""

from collections.abc import Sequence

from dtrain.errors import InputError, listing
from dtrain.settings.config import Config


def agreed_count(config: Config, names: Sequence[str]) -> int:
    if config.agents not in (None, len(names)):
        raise InputError(f"there are {len(names)} sites ({listing(names)}), not {config.agents}: drop --agents")
    return len(names)
