"""Pictures through torchvision: MNIST, Fashion-MNIST, and folders with a subfolder per class."""

from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from dtrain.data.formats.catalogue import folders
from dtrain.data.formats.raw import RawMatrix
from dtrain.errors import InputError

IMAGE_SETS = {"mnist": "MNIST", "fashion-mnist": "FashionMNIST"}
PICTURE_SUFFIXES = (".jpg", ".jpeg", ".png", ".ppm", ".bmp", ".pgm", ".tif", ".tiff", ".webp")
_SIDE = 32  # pictures from a folder are resized to this


def read_image_set(name: str, train: bool) -> RawMatrix:
    kind = getattr(_torchvision().datasets, IMAGE_SETS[name])
    root = next((folder for folder in folders() if (folder / kind.__name__ / "raw").is_dir()), folders()[-1])
    try:
        pictures = kind(root, train=train, download=True)
    except (OSError, RuntimeError) as error:
        raise InputError(
            f"could not get {name} ({str(error).splitlines()[0]}): put its four unpacked idx files in "
            f"{root / kind.__name__ / 'raw'}"
        ) from error
    return _matrix(name, pictures.data.numpy()[:, None], pictures.targets.numpy().astype(float))


def read_image_folder(path: Path) -> RawMatrix:
    if not any(child.is_dir() for child in path.iterdir()):
        raise InputError(
            f"{path} is a folder: name a file in it, or give it Parquet files, or a subfolder of pictures per class"
        )
    try:
        folder = _torchvision().datasets.ImageFolder(path)
        pixels = [np.asarray(picture.resize((_SIDE, _SIDE))).transpose(2, 0, 1) for picture, _ in folder]
    except OSError as error:
        raise InputError(f"{path} is not a folder of pictures by class ({error}): remove what is not one") from error
    return _matrix(str(path), np.stack(pixels), np.array(folder.classes)[folder.targets])


def _matrix(source: str, pixels: np.ndarray, labels: np.ndarray) -> RawMatrix:
    return RawMatrix(source, sparse.csr_array(pixels.reshape(len(pixels), -1)) / 255, labels, image=pixels.shape[1:])


def _torchvision() -> Any:
    try:
        import torchvision
    except ImportError:
        raise InputError("pictures need torchvision: in dtrain's folder, run pip install '.[vision]'") from None
    return torchvision
