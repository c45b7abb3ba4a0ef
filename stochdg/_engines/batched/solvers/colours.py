"""Columns of one colour share no row, so that one product with their sum gives the entries of them all."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from scipy import sparse

from ...._base import native
from ...._compiler.block import Block
from ..matrices import csr_arguments

LANEWISE = Path(__file__).with_name("lanewise.c")


def colouring(pattern: sparse.csr_array) -> np.ndarray:
    colours, by_column = np.zeros(pattern.shape[1], dtype=np.int32), csr_arguments(pattern.T.tocsr())[:2]
    arguments = *by_column, *csr_arguments(pattern)[:2], colours, np.zeros_like(colours)
    native.bind(Block(1, 1).library(LANEWISE), "colour", len(colours), *arguments)()
    return colours
