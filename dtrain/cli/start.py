"""From the arguments of `train` or `compare` to a rank that runs them, or to local ranks that do."""

import argparse
import os
from pathlib import Path

from dtrain.cli.parser import settings
from dtrain.errors import InputError
from dtrain.runs.launch import end_with_parent, launch
from dtrain.settings.config import Config
from dtrain.settings.recipe import read_recipe


def start(arguments: argparse.Namespace) -> int:
    def configure() -> Config:
        config = Config.of((read_recipe(Path(arguments.recipe)) if arguments.recipe else {}) | settings(arguments))
        if config.agents and config.processes > config.agents:
            raise InputError(f"{config.processes} processes for {config.agents} agents: start at most one per agent")
        return config

    try:
        config = configure()
    except InputError:
        if "WORLD_SIZE" not in os.environ:
            raise
        config = Config()  # join the others all the same, to tell them below
    if config.processes > 1 and "WORLD_SIZE" not in os.environ:
        return launch(arguments.argv, config.processes)
    end_with_parent()

    from dtrain.cli import jobs
    from dtrain.network.gloo import world
    from dtrain.runs.job import settle

    transport = world(config.timeout)
    config = settle(transport.together(configure), arguments.command, transport)
    return (jobs.train if arguments.command == "train" else jobs.compare)(config, transport)
