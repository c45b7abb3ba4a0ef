"""HDF5 datasets that xarray can read."""

from __future__ import annotations

from collections.abc import Collection
from urllib.parse import quote

import h5py
import numpy as np


def encoded(name: str) -> str:
    """A user's text as one part of a dataset's name."""
    return quote(name, safe=" ").replace(".", "%2E")


def free_name(name: str, taken: Collection[str], suffix: str) -> str:
    while name in taken:
        name = f"{name}_{suffix}"
    return name


def component_dimensions(shape: tuple[int, ...]) -> list[str]:
    """For the axes of a vector or a tensor."""
    return [f"component_{f'{axis}_' * bool(axis)}of_{size}" for axis, size in enumerate(shape)]


def put(file: h5py.File, name: str, values: np.ndarray, *dimensions: str) -> None:
    label(file, file.create_dataset(name, data=values), dimensions)


def label(file: h5py.File, dataset: h5py.Dataset, dimensions: tuple[str, ...] | None) -> None:
    """With an empty list, the dataset is itself a dimension."""
    if dimensions == ():
        dataset.make_scale(dataset.name[1:])
    for axis, dimension in enumerate(dimensions or ()):
        if dimension not in file:
            put(file, dimension, np.arange(dataset.shape[axis]))
        dataset.dims[axis].attach_scale(file[dimension])
