"""The commands and their flags. Those of `train` and `compare` come from the configuration's fields."""

import argparse
import re
from collections.abc import Iterable, Sequence
from typing import Any, NoReturn

from dtrain import __version__
from dtrain.errors import InputError, unknown
from dtrain.settings.config import Config, Group, flag, is_switch

_READING = ("target", "encoding", "decimal")


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, argument_default=argparse.SUPPRESS, **options)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see {self.prog} --help")


def parse(argv: Sequence[str]) -> argparse.Namespace:
    parser = _Parser(
        prog="dtrain", description="Decentralized machine learning: agents on a graph reach the pooled model."
    )
    parser.add_argument("--version", action="version", version=f"dtrain {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(parent: Any, name: str, handler: str, about: str) -> Any:
        added = parent.add_parser(name, help=about, description=about)
        added.set_defaults(handler=f"dtrain.cli.{handler}", command=name, argv=list(argv))
        return added

    for name, about in (("train", "train one model"), ("compare", "run several solvers on one problem")):
        job = command(commands, name, "start:start", about)
        job.add_argument("recipe", nargs="?", default=None, help="a TOML file of settings; flags override it")
        for group in Group:
            if name == "compare" or group != Group.COMPARE:
                keys = [key for key, field in Config.model_fields.items() if field.title == group]
                _add_settings(job.add_argument_group(group), keys)

    predict = command(commands, "predict", "predict:predict", "print one prediction per row")
    predict.add_argument("run", help="the folder of a run, or its model.npz")
    predict.add_argument("--data", required=True, help="the rows; they need no labels")
    _add_settings(predict, _READING)

    data = commands.add_parser("data", help="list, fetch or split data sets").add_subparsers(
        required=True, metavar="ACTION"
    )
    command(data, "list", "data:show", "show the data sets that have a name")
    command(data, "fetch", "data:fetch", "download a data set and check it").add_argument("name")
    split = command(data, "split", "data:split", "write one file per site")
    split.add_argument("--data", required=True, help="a file or a catalogue name")
    split.add_argument("--agents", required=True, help="how many sites")
    split.add_argument("--out", default="site-{agent}.svm", help="the files, LIBSVM or .csv (default: %(default)s)")
    _add_settings(split, ("partition", "seed", *_READING))

    arguments, extra = parser.parse_known_args(_joined(argv) or ["--help"])
    if extra:
        name = extra[0].partition("=")[0]
        if name in map(flag, Config.model_fields) or not name.startswith("-"):
            raise InputError(f"dtrain {arguments.command} does not take {name}; see its --help")
        raise unknown("flag", name, map(flag, (*Config.model_fields, "no_intercept")))
    return arguments


def settings(arguments: argparse.Namespace) -> dict[str, Any]:
    """The settings that were given as flags."""
    return {key: value for key, value in vars(arguments).items() if key in Config.model_fields}


def _add_settings(parser: Any, keys: Iterable[str]) -> None:
    for key in keys:
        field = Config.model_fields[key]
        if is_switch(key):
            parser.add_argument(flag(key), action=argparse.BooleanOptionalAction, help=field.description)
        else:
            about = f"{field.description} (default: {field.default})" if field.default else field.description
            parser.add_argument(flag(key), action="append" if key == "vary" else "store", metavar="X", help=about)


def _joined(argv: Sequence[str]) -> list[str]:
    """With `--box -1,1` as `--box=-1,1`, since argparse would take the value for a flag."""
    words: list[str] = []
    for word in argv:
        if words and re.fullmatch(r"--[\w-]+", words[-1]) and re.match(r"-([\d.]|inf)", word):
            words[-1] += f"={word}"
        else:
            words.append(word)
    return words
