import gzip
import json
import shutil
import struct
from dataclasses import replace

import numpy as np
import pytest
from miniature import WORDS, shipped_config, write_cifar

from optsched import InputError
from optsched.training.data import tokens
from optsched.training.data.corpus import TextFolder
from optsched.training.data.download import download
from optsched.training.data.images import ImageSet, prepare_images
from optsched.training.data.tokens import TokenSet, prepare_tokens


def prepare_cifar(source, target, side=32, examples=1):
    parts = [str(source / f"part{n}.npz") for n in (0, 1, 5)]
    prepare_images(str(target), "cifar5m", parts[:2], parts[2:], side, 20, examples)
    return ImageSet(target)


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
def test_cifar_parts_come_through_unchanged(tmp_path, save, monkeypatch):
    monkeypatch.setattr("optsched.training.data.images._BLOCK", 7)
    write_cifar(tmp_path, per_part=30, save=save)
    images = prepare_cifar(tmp_path, tmp_path / "out")
    for split, first, part, count in [("train", 30, 1, 30), ("held_out", 0, 5, 20)]:
        pixels, labels = images.take(split, first + np.arange(count))
        source = np.load(tmp_path / f"part{part}.npz")
        assert np.array_equal(pixels.transpose(0, 2, 3, 1), source["X"][:count])
        assert np.array_equal(labels, source["Y"][:count])


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: path.write_text("<html>Forbidden</html>"), "not a zip file"),
        (lambda path: path.write_bytes(path.read_bytes()[:5000]), "not a zip file"),
        (lambda path: path.write_bytes(path.read_bytes().replace(b"ab", b"ba")), "CRC"),
        (lambda path: path.unlink(), "is missing"),
        (lambda path: np.savez(path, X=np.zeros((1, 32, 32, 3)), Y=[1]), "uint8"),
        (lambda path: np.savez(path, X=np.zeros((1, 32, 32, 3), "u1"), Y=[10]), "labels must"),
        (lambda path: np.savez(path, images=[0]), "Y.npy"),
    ],
)
def test_a_bad_part_is_named(tmp_path, spoil, message):
    write_cifar(tmp_path, per_part=200)
    spoil(tmp_path / "part1.npz")
    with pytest.raises(InputError, match=f"part1.npz.*{message}"):
        prepare_cifar(tmp_path, tmp_path / "out")
    assert not (tmp_path / "out/dataset.json").exists()


def test_too_few_images_fail_with_both_numbers(raw, tmp_path):
    with pytest.raises(InputError, match="needs 3,200,000 images, but CIFAR-5M has 800"):
        prepare_cifar(raw, tmp_path, examples=3_200_000)


@pytest.mark.parametrize("gzipped", [True, False])
def test_idx_files_read_as_torchvision_reads_them(tmp_path, gzipped):
    from torchvision.datasets import mnist

    rng = np.random.default_rng(0)
    arrays = {"x": rng.integers(256, size=(9, 28, 28)), "y": rng.integers(10, size=9)}
    for name, array in arrays.items():
        header = struct.pack(f">{1 + array.ndim}I", 0x800 + array.ndim, *array.shape)
        (tmp_path / name).write_bytes(header + array.astype("u1").tobytes())
        if gzipped:
            (tmp_path / f"{name}.gz").write_bytes(gzip.compress((tmp_path / name).read_bytes()))
    files = [str(tmp_path / "x.gz"), str(tmp_path / "y.gz")]
    prepare_images(str(tmp_path / "out"), "fashion_mnist", files, files, 28, 9, 9)
    pixels, labels = ImageSet(tmp_path / "out").take("train", np.arange(9))
    assert np.array_equal(pixels[:, 0], mnist.read_image_file(str(tmp_path / "x")))
    assert np.array_equal(labels, mnist.read_label_file(str(tmp_path / "y")))


def test_memory_does_not_grow_with_the_images_read(tmp_path):
    import psutil

    write_cifar(tmp_path, per_part=8000)
    images, process = prepare_cifar(tmp_path, tmp_path / "out"), psutil.Process()
    before = process.memory_info().rss
    for block in np.arange(images.count).reshape(-1, 100):
        images.take("train", block)
    assert process.memory_info().rss - before < 0.1 * images.count * 3072


def prepare_c4(raw, target, count, source=None):
    prepare_tokens(
        str(target), "C4", str(raw / "tokenizer.json"), str(source or raw), 2, 100, count
    )
    return np.fromfile(target / "train.bin", np.uint16)


def c4_tokens(raw):
    shards = sorted(raw.glob("c4-train.*"))
    lines = b"".join(gzip.decompress(shard.read_bytes()) for shard in shards).splitlines()
    words = [json.loads(line)["text"].replace("w", "").split() for line in lines]
    return np.array([int(token) for document in words for token in (*document, WORDS)])


def test_c4_is_tokenised_once_and_only_as_far_as_needed(raw, tmp_path, monkeypatch):
    monkeypatch.setattr(tokens, "_DOCUMENTS_AT_ONCE", 10)
    expected, first = c4_tokens(raw), prepare_c4(raw, tmp_path, 1000)
    assert 1000 <= len(first) < 1300 and np.array_equal(first, expected[: len(first)])
    # Mark what is there, and leave a tail as a kill between two records would.
    np.concatenate([np.zeros_like(first), first[:33]]).tofile(tmp_path / "train.bin")
    longer = prepare_c4(raw, tmp_path, 20000)
    assert not longer[: len(first)].any()
    assert np.array_equal(longer[len(first) :], expected[len(first) : len(longer)])


def test_too_few_tokens_fail_with_both_numbers(raw, tmp_path):
    with pytest.raises(InputError, match=f"needs 1,000,000 tokens.* has {len(c4_tokens(raw)):,}"):
        prepare_c4(raw, tmp_path, 10**6)


@pytest.mark.parametrize(
    "spoil",
    [lambda b: b[: len(b) // 2], lambda b: b"<html>", lambda b: gzip.compress(b'{"body": "a"}\n')],
    ids=["cut", "web page", "no text field"],
)
def test_a_bad_shard_in_a_copy_of_the_hubs_layout_is_named(raw, tmp_path, spoil):
    shutil.copytree(raw, tmp_path / "en")
    shard = tmp_path / "en/c4-train.00001-of-01024.json.gz"
    shard.write_bytes(spoil(shard.read_bytes()))
    with pytest.raises(InputError, match=f"{shard.name} is not a whole shard"):
        prepare_c4(raw, tmp_path / "out", 20000, source=tmp_path)


def test_a_small_vocabulary_keeps_the_most_frequent_tokens(lm):
    window = np.arange(lm.recipe.shuffle_window)
    full, small = (
        TokenSet(lm.data, replace(lm.recipe, vocabulary=size)).take("train", window)
        for size in (50257, 5)
    )
    counts = sorted(np.bincount(full.ravel()), reverse=True)
    assert np.bincount(small.ravel()).tolist() == [*counts[:4], sum(counts[4:])]


TEXT = "".join(f"Line {n}: déjà vu, and so on.\n" for n in range(4000))


def passages(folder, scratch):
    corpus = TextFolder(str(folder), scratch)
    return list(corpus.held_out()), list(corpus.train(0, 0))


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.txt", TEXT.encode("utf-8-sig")),
        ("a.txt", TEXT.encode("utf-16")),
        ("a.txt", TEXT.encode("cp1252")),
        ("a.md", TEXT.replace("\n", "\r\n").encode()),
        ("a.rst.gz", gzip.compress(TEXT.encode())),
    ],
    ids=["bom", "utf-16", "cp1252", "crlf", "gzip"],
)
def test_a_folder_of_text_reads_the_same_however_it_was_saved(tmp_path, name, content):
    for folder in ("clean", "saved/below", "saved/.git"):
        (tmp_path / folder).mkdir(parents=True)
    (tmp_path / "clean/a.txt").write_text(TEXT, encoding="utf-8")
    (tmp_path / "saved/below" / name).write_bytes(content)
    (tmp_path / "saved/.git/HEAD").write_text("hidden")
    (tmp_path / "saved/logo.png").write_bytes(b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)))
    held_out, train = passages(tmp_path / "saved", tmp_path)
    assert (held_out, train) == passages(tmp_path / "clean", tmp_path)
    assert sorted("\n".join(held_out + train).splitlines()) == sorted(TEXT.splitlines())


def test_gpt2s_own_tokenizer(tmp_path):
    source = shipped_config()["experiments"]["sources"]["tokenizer"]
    try:
        download(source["url"], tmp_path / "gpt2.json", source["checksum"], pause=0)
    except InputError as error:
        if "Cannot download" not in str(error):
            raise
        pytest.skip("The Hugging Face hub is out of reach.")
    encoder = tokens._Encoder(str(tmp_path / "gpt2.json"))
    ((_, ids),) = encoder.batches(iter(["Hello world", "<|endoftext|>"]))
    assert ids[:3].tolist() == [15496, 995, 50256]
    assert np.count_nonzero(ids == 50256) == 2
