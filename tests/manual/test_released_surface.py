"""A program written against a release still finds every name, argument and flag that it used."""

import json
from pathlib import Path

import pytest
from surface import surface


@pytest.fixture(params=["d751ea7", "69fbab1"])
def released(request):
    return json.loads((Path(__file__).parent / f"surface_{request.param}.json").read_text())


@pytest.fixture(scope="module")
def today():
    return surface()


def test_names_and_flags_remain(released, today):
    assert set(released["top"]) <= set(today["top"])
    assert not set(released["names"]) - set(today["names"])
    for command, flags in released["commands"].items():
        assert not set(flags) - set(today["commands"][command]), command


def test_every_released_call_still_binds(released, today):
    for name, old in released["names"].items():
        new = today["names"][name]
        positional = [each.rstrip("=") for each in old if not each.startswith("*")]
        assert [each.rstrip("=") for each in new[: len(positional)]] == positional, name
        assert {each.strip("*=") for each in old} <= {each.strip("*=") for each in new}, name
        assert _required(new) <= _required(old), name


def _required(arguments):
    return {each.lstrip("*") for each in arguments if not each.endswith("=")}
