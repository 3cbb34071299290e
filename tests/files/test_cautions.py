import copy
import pickle
import warnings

import pytest

from optsched.cautions import Caution, Severity, condense, condensed, text_of, warn

FAR = Caution("extrapolation", "Too far.", "Fit longer runs.", Severity.GRAVE)


def diverged(name):
    return Caution("diverged", f"{name} diverged.", "Lower the rate.", Severity.REMARK, name)


def test_a_caution_is_its_text_and_survives_copying():
    assert FAR == "Too far. Fit longer runs."
    for twin in (copy.deepcopy(FAR), pickle.loads(pickle.dumps(FAR))):
        assert (twin, twin.record()) == (FAR, FAR.record())


def test_each_kind_is_said_once_and_the_gravest_first():
    found = condense([*map(diverged, "abcdef"), FAR, FAR])
    assert found == (FAR, "a diverged. Likewise for b, c, d and 2 more. Lower the rate.")
    assert condense([*found, diverged("b")]) == found


def test_plain_warnings_that_differ_only_in_particulars_are_of_one_kind():
    with pytest.warns(Warning) as caught, condensed():
        for name in ("a.csv", "runs/b", "c3"):
            warnings.warn(f"{name} repeats 'loss' at step 1,200.", stacklevel=1)
        warnings.warn("a.csv has no rates.", stacklevel=1)
        warnings.warn("overflow", RuntimeWarning, stacklevel=1)
        warn([FAR])
    said = [text_of(each.message) for each in caught]
    assert said == [
        "overflow",
        FAR,
        "a.csv repeats 'loss' at step 1,200. There are 2 more like it.",
        "a.csv has no rates.",
    ]
    assert said[1].kind == "extrapolation"
