"""The config.yaml of 69fbab1, which lacks every newer key."""

from pathlib import Path

import yaml

from optsched.config.load import load_config
from optsched.config.section import merged

RELEASED = yaml.safe_load(Path(__file__).with_name("config_69fbab1.yaml").read_text("utf-8"))


def test_it_loads_and_takes_an_override_of_part_of_a_newer_section():
    usual = load_config(RELEASED).theory.averaging
    changed = load_config(merged(RELEASED, {"theory": {"averaging": {"batch": 7}}}))
    assert usual.batch != 7
    assert changed.theory.averaging == usual.model_copy(update={"batch": 7})
