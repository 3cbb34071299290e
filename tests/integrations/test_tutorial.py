"""The examples that need PyTorch or JAX, as written: the tutorial, and the docstrings."""

import doctest
import re
from importlib import import_module

import pytest
from manual import check_page

from optsched import forecast, read_schedule


def test_the_tutorial_runs_and_its_trained_model_ends_where_it_was_forecast(tmp_path):
    trained = check_page("docs/tutorial.md", tmp_path)[-1]
    loss = float(re.search(r"final loss: (\S+)", trained)[1])
    fit = forecast.read_fit(tmp_path / "fit.json")
    expected = forecast.final_loss(fit, read_schedule(tmp_path / "plan.csv"))
    assert expected.low < loss < expected.high


@pytest.mark.parametrize("adapter", ["torch", "_batches", "optax"])
def test_the_adapters_docstring_examples(adapter):
    failed, attempted = doctest.testmod(import_module(f"optsched.integrations.{adapter}"))
    assert attempted and not failed
