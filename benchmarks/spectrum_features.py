"""Real SGD on real features, against the excess loss that their measured spectrum predicts.

    python benchmarks/spectrum_features.py FASHION_MNIST_FOLDER TEXT_FOLDER [KIND ...]

Debian's dataset-fashion-mnist and python3-doc have both folders. Each schedule is the best of its
family by the prediction. The real runs draw their batches from the examples that were measured.
"""

import gzip
import re
import sys
import warnings
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

import optsched
from optsched.measure import measure_features

BATCH, STEPS, SEEDS, TARGET = 8, 3000, 32, 0.05
FAMILIES = ("linear", "cosine", "constant")


def kinds(images: Path, text: Path) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """The name, features and targets of each kind."""
    raw = [gzip.decompress(p.read_bytes()) for p in sorted(images.glob("train-*-ubyte.gz"))]
    pixels = np.frombuffer(raw[0], np.uint8, offset=16).reshape(-1, 14, 2, 14, 2).mean((2, 4))
    pixels, classes = pixels.reshape(-1, 196), np.eye(10)[np.frombuffer(raw[1], np.uint8, offset=8)]
    random = np.random.default_rng(0)
    mixed = (pixels - pixels.mean()) / pixels.std() @ random.normal(size=(196, 256)) / 14
    relu = np.maximum(mixed, 0)
    yield "random ReLU", relu, classes
    yield "random ReLU, centred", relu - relu.mean(0), classes
    yield "pixels, 0 to 255", pixels, classes
    yield "pixels, centred", pixels - pixels.mean(0), classes
    yield "random Fourier", np.cos(mixed + random.uniform(0, 2 * np.pi, 256)), classes
    yield "top half to a lower row", pixels[:, :98] / 255, pixels[:, 140:154] / 255
    counts, folders = word_counts(text)
    yield "word counts", counts, folders
    lengths = np.maximum(np.linalg.norm(counts, axis=1, keepdims=True), 1)
    yield "word counts, normalised", counts / lengths, folders
    for spread in (0.3, 0.5, 0.8):
        scales = random.lognormal(0, spread, (len(relu), 1))
        yield f"random ReLU, times a log-normal of {spread}", relu * scales, classes


def word_counts(folder: Path) -> tuple[np.ndarray, np.ndarray]:
    """The 200 commonest words in each paragraph, and which subfolder it is from."""
    paragraphs = [
        (path.parent.name, words)
        for path in sorted(folder.glob("*/*.txt"))
        for paragraph in path.read_text(encoding="utf-8").lower().split("\n\n")
        if len(words := re.findall("[a-z]+", paragraph)) >= 10
    ]
    common = Counter(word for _, words in paragraphs for word in words).most_common(200)
    tallies = (Counter(words) for _, words in paragraphs)
    counts = np.array([[tally.get(word, 0) for word, _ in common] for tally in tallies], float)
    _, folders = np.unique([name for name, _ in paragraphs], return_inverse=True)
    return counts, np.eye(folders.max() + 1)[folders]


def real_excess(features: np.ndarray, targets: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """The final excess loss of each seed (rows) under each column of `rates`."""
    outputs, schedules = targets.shape[1], rates.shape[1]
    inputs, wanted = features.astype(np.float32), np.tile(targets, schedules).astype(np.float32)
    weights = np.zeros((SEEDS, features.shape[1], schedules * outputs), np.float32)
    random = np.random.default_rng(1)
    for rate in np.repeat(rates / BATCH, outputs, axis=1).astype(np.float32):
        rows = random.integers(len(inputs), size=(SEEDS, BATCH))
        batch = inputs[rows]
        weights -= batch.transpose(0, 2, 1) @ ((batch @ weights - wanted[rows]) * rate)
    second = features.T @ features / len(features)
    best = np.linalg.lstsq(second, features.T @ targets / len(features), rcond=1e-13)[0]
    errors = weights - np.tile(best, schedules)
    return (errors * (second @ errors)).sum(1).reshape(SEEDS, schedules, outputs).sum(2)


def main(images: str, text: str, *only: str) -> None:
    warnings.simplefilter("ignore")
    print(
        "real over predicted, less 1, for optimal,", ", ".join(FAMILIES), f"(target {TARGET:.0%})"
    )
    for name, features, targets in kinds(Path(images), Path(text)):
        if only and name not in only:
            continue
        found = measure_features(features, targets, progress=False)
        model = found.model(BATCH)
        best = [optsched.solve(model, STEPS)]
        best += [optsched.best_of_family(family, model, STEPS) for family in FAMILIES]
        real = real_excess(features, targets, np.column_stack([s.schedule.lr for s in best]))
        ratios = real / [solution.excess_loss for solution in best]
        errors = ratios.std(0, ddof=1) / SEEDS**0.5
        cells = [f"{m - 1:+.1%} ± {e:.1%}" for m, e in zip(ratios.mean(0), errors, strict=True)]
        plain = replace(found, noise_weights=np.ones(len(found.eigenvalues))).model(BATCH)
        unweighted = real[:, 0].mean() / optsched.evaluate(best[0].schedule, plain).excess_loss
        print(f"{name}: {'  '.join(cells)}; without noise weights {unweighted - 1:+.1%}")
        laws = f"a {found.a}, b {found.b}, phase {found.phase}"
        print(f"    tails {found.tails:.2f}, {len(found.warnings)} warnings, {laws}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
