"""Finds the data that lives outside the project. docs/testing.md says how to get it."""

import os
from pathlib import Path

import pytest


class NoOutsideData(pytest.skip.Exception):
    """The one reason for a skip that CI allows."""


def folder(name):
    root = os.environ.get("ALLOCATOR_DATASETS")
    if not root:
        raise NoOutsideData("set ALLOCATOR_DATASETS to the folder of public data sets")
    if not (path := Path(root, name).resolve()).is_dir():
        raise NoOutsideData(f"the outside data in {path} is absent")
    return path
