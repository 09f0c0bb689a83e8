"""The small convolutional network of `--model cnn`."""

import numpy as np
import torch
from scipy import sparse
from torch import Tensor, nn

from dtrain.data.encoding.schema import Schema
from dtrain.data.rows import Features
from dtrain.errors import InputError

_CHUNK = 500  # pictures scored at a time


def convnet(schema: Schema) -> nn.Module:
    if schema.image is None or schema.classes is None or min(schema.image[1:]) < 4:
        raise InputError("--model cnn needs pictures of at least 4 x 4: use mnist, an image folder or an .npz of them")
    channels, height, width = schema.image
    return nn.Sequential(
        *(nn.Conv2d(channels, 8, 5, padding=2), nn.ReLU(), nn.MaxPool2d(2)),
        *(nn.Conv2d(8, 16, 5, padding=2), nn.ReLU(), nn.MaxPool2d(2)),
        nn.Flatten(),
        nn.Linear(16 * (height // 4) * (width // 4), len(schema.classes)),
    )


def pictures(features: Features, schema: Schema, dtype: torch.dtype) -> Tensor:
    return torch.tensor(sparse.csr_array(features).toarray(), dtype=dtype).view(-1, *schema.image or ())


def scores(state: dict[str, np.ndarray], schema: Schema, features: Features) -> np.ndarray:
    module = convnet(schema)
    module.load_state_dict({name: torch.tensor(array) for name, array in state.items()}, assign=True)
    dtype = next(module.parameters()).dtype
    with torch.no_grad():
        starts = range(0, features.shape[0], _CHUNK)
        return torch.cat([module(pictures(features[s : s + _CHUNK], schema, dtype)) for s in starts]).numpy()
