"""Compares two answers whose sums were taken in different orders."""

import pytest


def assert_same(found, expected, place=""):
    if isinstance(expected, dict):
        assert found.keys() == expected.keys(), place
        for key, value in expected.items():
            assert_same(found[key], value, f"{place}.{key}")
    elif isinstance(expected, list):
        assert len(found) == len(expected), (place, found, expected)
        for at, value in enumerate(expected):
            assert_same(found[at], value, f"{place}[{at}]")
    elif isinstance(expected, float):
        assert found == pytest.approx(expected, rel=1e-8, abs=1e-12), place
    else:
        assert found == expected, place
