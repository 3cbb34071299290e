import math

import pandas as pd
import pytest
from docutils.core import publish_doctree

from optsched.claims.verdict import judge_equal, judge_positive
from optsched.files.frames import write_table


@pytest.mark.parametrize(
    ("measured", "uncertainty", "equal", "positive"),
    [
        (0.005, 0.001, "holds", "fails"),
        (0.05, 0.001, "fails", "holds"),
        (-0.05, 0.001, "fails", "fails"),
        (0.011, 0.005, "inconclusive", "inconclusive"),
        (0.0, 0.5, "inconclusive", "inconclusive"),
        (math.nan, 0.0, "inconclusive", "inconclusive"),
    ],
)
def test_verdicts(measured, uncertainty, equal, positive):
    assert judge_equal(0, measured, uncertainty, 0.01) == equal
    assert judge_positive(measured, uncertainty, 0.01) == positive


def test_text_stays_text_in_every_format(tmp_path):
    text = r"=1 | <b> *x* 5% \input{f} .. raw:: html"
    write_table(pd.DataFrame({"data": [text], "value": [-1.5]}), tmp_path / "t", {})
    assert (tmp_path / "t.csv").read_text().splitlines()[1] == f"'{text},-1.5"
    assert r"=1 \| \<b> \*x\* 5% \\input" in (tmp_path / "t.md").read_text()
    assert r"5\% \textbackslash{}input\{f\}" in (tmp_path / "t.tex").read_text()
    assert text in publish_doctree((tmp_path / "t.rst").read_text()).astext()
