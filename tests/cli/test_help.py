import re
import shlex

import pytest

from dtrain.cli import main
from dtrain.cli.help import EXAMPLES
from dtrain.cli.parser import parse, settings
from dtrain.settings.config import Config


@pytest.mark.parametrize("command", ["train", "compare", "predict", "data split"])
def test_help_opens_with_examples_and_names_each_value(command, capsys):
    with pytest.raises(SystemExit):
        main([*command.split(), "--help"])
    text = capsys.readouterr().out
    assert text.splitlines().index("examples:") < 6 and "--data FILE" in text and not re.search(r"--\S+ X\b", text)


@pytest.mark.parametrize("line", [line for lines in EXAMPLES.values() for line in lines.split("\n") if line])
def test_an_example_has_valid_settings(line):
    assert Config.of(settings(parse(shlex.split(line.partition(">")[0])[1:]))).model_fields_set
