"""Set-up that the tests and the docstrings' examples share."""

import os

import pytest

import xfrk

os.environ.setdefault("MPLBACKEND", "Agg")


@pytest.fixture(autouse=True)
def _names_for_examples(doctest_namespace):
    doctest_namespace["xfrk"] = xfrk
