"""Sources that need torchvision; `make test-vision` installs it."""

import struct
import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from dtrain.data.columns.reading import read_source
from dtrain.data.formats.images import IMAGE_SETS
from dtrain.data.formats.options import ReadOptions

needs_vision = pytest.mark.skipif(not find_spec("torchvision"), reason="torchvision is absent: run make test-vision")


def test_without_the_extra_a_message_says_what_to_install(dtrain, monkeypatch):
    monkeypatch.setitem(sys.modules, "torchvision", None)
    ended = dtrain("train --data mnist --model cnn")
    assert ended.status == 2 and "pip install '.[vision]'" in ended.err


@needs_vision
@pytest.mark.parametrize("name", IMAGE_SETS)
def test_idx_files(name, monkeypatch):
    monkeypatch.setenv("DTRAIN_DATA", ".")
    monkeypatch.setattr(f"torchvision.datasets.{IMAGE_SETS[name]}.mirrors", [])
    (raw := Path(IMAGE_SETS[name], "raw")).mkdir(parents=True)
    pixels = np.random.default_rng(0).integers(256, size=(5, 28, 28), dtype=np.uint8)
    for split, count in (("train", 5), ("t10k", 2)):
        (raw / f"{split}-images-idx3-ubyte").write_bytes(
            struct.pack(">4i", 2051, count, 28, 28) + pixels[:count].tobytes()
        )
        (raw / f"{split}-labels-idx1-ubyte").write_bytes(struct.pack(">2i", 2049, count) + bytes(range(count)))
    table = read_source(name, ReadOptions())
    np.testing.assert_allclose(table.features.toarray(), pixels.reshape(5, -1) / 255)
    assert (table.image, table.labels.tolist()) == ((1, 28, 28), [0, 1, 2, 3, 4])
    assert read_source(name, ReadOptions(), test=True).labels.tolist() == [0, 1]


@needs_vision
def test_a_folder_of_pictures_trains_and_predicts_its_names(train, dtrain):
    for colour in ("blue", "red"):
        Path("pictures", colour).mkdir(parents=True)
        for size in range(10, 14):
            Image.new("RGB", (size, 20), colour).save(f"pictures/{colour}/{size}.png")
    train("--data pictures --model cnn --agents 2 --max-rounds 20 --batch-size 4")
    assert dtrain("predict run --data pictures").out.split() == ["blue"] * 4 + ["red"] * 4
