"""`measure_features` and `optsched spectrum`: the numbers, the files, and real SGD."""

import json
import pickle
import subprocess
import sys
import tracemalloc

import numpy as np
import pandas as pd
import pytest

import optsched
from optsched import InputError
from optsched.measure import csv_blocks, measure_features, moments
from optsched.measure.power_law import fit_law

pytestmark = pytest.mark.filterwarnings("error")


def power_law_data(a, b, count=20_000, width=64, noise=0.1):
    random, rank = np.random.default_rng(0), np.arange(1.0, width + 1)
    modes = random.normal(size=(count, width))
    rotation = np.linalg.qr(random.normal(size=(width, width)))[0]
    targets = modes @ rank ** (-a / 2) + noise * random.normal(size=count)
    return modes * rank ** (-b / 2) @ rotation, targets


@pytest.fixture
def small():
    random = np.random.default_rng(0)
    features = random.normal(1, 1, size=(200, 3)).round(3)
    return features, features.argmax(1)


def same(found, expected):
    for name in ("eigenvalues", "target_powers", "noise_weights", "noise"):
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), rtol=1e-9)


@pytest.mark.parametrize(("a", "b", "phase"), [(3, 1.5, "easy"), (1.5, 3, "hard")])
def test_a_power_law_is_recovered(a, b, phase):
    found = measure_features(*power_law_data(a, b))
    assert (found.a, found.b) == pytest.approx((a, b), abs=0.12)
    assert found.noise == pytest.approx(0.1, rel=0.02) and found.phase == phase
    assert found.tails == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize(
    "values",
    [
        np.ones(200),
        np.exp(-np.arange(200) / 10),
        np.repeat([1, 1e-3], [12, 188]),
        0.5 ** np.arange(6),
    ],
)
def test_no_law_is_fitted_to_other_shapes(values):
    assert fit_law(values) is None


def test_real_sgd_matches_on_uncentred_features_with_uneven_noise():
    random = np.random.default_rng(0)
    features = 50 * np.maximum(random.normal(size=(8000, 6)) @ random.normal(size=(6, 16)), 0)
    noise = random.normal(size=(8000, 4)) * features.mean(1, keepdims=True) / 10
    targets = features @ random.normal(size=(16, 4)) / 50 + noise
    best = optsched.solve(measure_features(features, targets).model(8), 300)
    weights = np.zeros((300, 16, 4))
    for rate in best.schedule.lr:
        rows = random.integers(8000, size=(300, 8))
        batch = features[rows]
        weights -= rate * batch.transpose(0, 2, 1) @ (batch @ weights - targets[rows]) / 8
    errors = weights - np.linalg.lstsq(features, targets, rcond=None)[0]
    real = (errors * (features.T @ features / 8000 @ errors)).sum() / 300
    assert real == pytest.approx(best.excess_loss, rel=0.05)


def test_heavy_tails_and_few_examples_are_warned_of():
    features, targets = power_law_data(2, 2, count=4000, width=16)
    with pytest.warns(UserWarning, match="heavy tails"):
        measure_features(features * np.random.default_rng(0).lognormal(size=(4000, 1)), targets)
    with pytest.warns(UserWarning, match="10 examples are too few for 10 independent"):
        assert measure_features(features[:10], targets[:10]).noise == 0


def test_repeated_and_dead_features_change_nothing_but_the_scale(small):
    features, labels = small
    found = measure_features(np.hstack([features, features, 0 * features]) / 2**0.5, labels=labels)
    same(found, measure_features(features, labels=labels))
    assert "9, of rank 3" in str(found)


def test_every_file_gives_the_same(small, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("optsched.measure.examples._BLOCK_ROWS", 64)
    monkeypatch.setattr("optsched.files.text._PIECE", 1000)
    monkeypatch.setattr(csv_blocks, "_BLOCK_CHARACTERS", 1000)
    order = np.argsort(small[1])  # A class first appears in a later block.
    features, labels = small[0][order], small[1][order]
    words = np.array(["cat", "dog", "no pet"])[labels]
    frame = pd.DataFrame(features, columns=["p", "q", "r"])
    np.savez("plain.npz", features=features, labels=words)
    np.savez_compressed("columns.npz", X=np.asfortranarray(features), targets=np.eye(3)[labels])
    np.save("x.npy", np.asfortranarray(features.astype(">f8")))
    np.save("y.npy", labels[:, None])
    np.savetxt("bare.txt", features)
    np.savetxt("y.txt", labels)
    frame.assign(Label=words).to_csv("named.csv", index=False)
    pd.DataFrame(features).to_csv("numbered.csv", index=False)
    german = {"sep": ";", "decimal": ",", "encoding": "utf-16", "lineterminator": "\r\n"}
    frame.assign(pet=labels).to_csv("german.csv", index=False, **german)
    expected = measure_features(features, np.eye(3)[labels])
    for source, wanted in [
        *((name, None) for name in ("plain.npz", "columns.npz", "named.csv")),
        ("x.npy", "y.npy"),
        ("bare.txt", "y.txt"),
        ("numbered.csv", "plain.npz"),
        ("german.csv", "Pet"),
        (frame, pd.Series(words)),
    ]:
        same(measure_features(source, labels=wanted), expected)
    (tmp_path / "titled.csv").write_text("Pets,,,\n,,,\n" + (tmp_path / "named.csv").read_text())
    same(measure_features("titled.csv"), expected)
    with pytest.warns(UserWarning, match="'Cat' and 'cat' count as two"):
        measure_features(features, labels=["Cat", *words[1:]])
    frame.assign(label=labels).to_csv("indexed.csv")
    with pytest.warns(UserWarning, match="row numbers"):
        same(measure_features("indexed.csv"), expected)


def test_bad_input_gets_a_message(small, tmp_path):
    features, labels = small
    holed, path = features.copy(), tmp_path / "data.npz"
    holed[150, 2] = np.nan
    for arrays, message in [
        ({"features": holed, "labels": labels}, "nan in row 150, column 2"),
        ({"features": features.T, "labels": labels}, r"each of the 3 examples.*\(200,\)"),
        ({"features": features[:, 0], "labels": labels}, "examples × features"),
        ({"features": features, "labels": features[:, 0]}, "not whole numbers"),
        ({"features": features.astype(object), "labels": labels}, "never loaded"),
        ({"features": features + 0j, "labels": labels}, "real numbers"),
        ({"features": 0 * features, "labels": labels}, "nothing to learn"),
        ({"features": features, "targets": 0 * labels}, "nothing to learn"),
        ({"features": features, "y": labels}, "neither targets nor labels"),
        ({"features": features, "labels": labels, "targets": labels}, "both targets and labels"),
        ({"data": features}, "no array named features"),
    ]:
        np.savez(path, **arrays)
        with pytest.raises(InputError, match=message):
            measure_features(path)
    for content, message in [
        (path.read_bytes()[:-40], "damaged"),
        (pickle.dumps(features), "is a pickle"),
        (b"", "no rows"),
        (b"p,q,target\n1,2,3\n4,,6\n", "line 3: q is empty"),
        (b"p,q,label\n1,2,cat\n4,5,\n6,7,dog\n", "line 3: the label is missing"),
    ]:
        path.write_bytes(content)
        with pytest.raises(InputError, match=message):
            measure_features(path)


def test_a_file_is_streamed(tmp_path, monkeypatch):
    monkeypatch.setattr(moments, "_SAMPLED_NUMBERS", 10**5)
    features, targets = power_law_data(2, 2, count=100_000, width=32)
    np.savez(tmp_path / "data.npz", features=features, targets=targets)
    tracemalloc.start()
    found = measure_features(tmp_path / "data.npz")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < features.nbytes / 4
    assert found.noise_weights.mean() == pytest.approx(1, abs=0.05)


def test_the_command_feeds_solve(tmp_path):
    def run(*arguments):
        command = [sys.executable, "-c", "from optsched.cli.main import main; main()", *arguments]
        return json.loads(subprocess.check_output([*command, "--json"], cwd=tmp_path))

    features, targets = power_law_data(3, 1.5)
    np.savez(tmp_path / "f.npz", features=100 * features, targets=targets)
    facts = run("spectrum", "f.npz", "--out", "s.csv", "--plot", "s.png")
    assert facts["phase"] == "easy" and (tmp_path / "s.png").stat().st_size
    solved = run("solve", "--spectrum", "s.csv", "--steps", "100", "--batch", "4")
    assert solved["noise_floor"] == pytest.approx(facts["noise"] ** 2)
    unscaled = optsched.solve(measure_features(features, targets).model(4), 100)
    assert solved["excess_loss"] == pytest.approx(unscaled.excess_loss, rel=1e-4)
    assert solved["peak_lr"] == pytest.approx(unscaled.schedule.lr.max() / 100**2, rel=1e-2)
