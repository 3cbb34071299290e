"""A user's images, as people save them."""

import json
import struct

import numpy as np
import pytest
from PIL import Image

from optsched import InputError
from optsched.training.data.images import ImageSet
from optsched.training.data.own_images import channels_and_classes, prepare_own_images
from optsched.training.data.stream import take_stream

IMAGES = np.random.RandomState(0).randint(256, size=(30, 6, 6, 3)).astype("u1")
LABELS = np.repeat([0, 1, 2], 10)
NAMES = np.array(["crow", "tit", "wren"])[LABELS]


def prepare(folder, train, held_out=(), side=6, count=6, examples=1):
    files = [[str(folder / name) for name in names] for names in (train, held_out)]
    prepare_own_images(str(folder / "out"), "birds", *files, side, count, examples)
    return ImageSet(folder / "out")


def header(images):
    return json.loads((images.folder / "dataset.json").read_text())


def npz(**arrays):
    def save(folder):
        np.savez_compressed(folder / "a.npz", **arrays)
        return ["a.npz"]

    return save


def npy_pair(folder):
    np.save(folder / "x.npy", IMAGES)
    np.save(folder / "y.npy", LABELS)
    return ["x.npy", "y.npy"]


def idx_pair(folder):
    for name, array in {"x": IMAGES, "y": LABELS.astype("u1")}.items():
        start = struct.pack(f">{1 + array.ndim}I", 0x800 + array.ndim, *array.shape)
        (folder / name).write_bytes(start + array.tobytes())
    return ["x", "y"]


def class_folders(folder):
    for index, (image, name) in enumerate(zip(IMAGES, NAMES, strict=True)):
        (folder / "pictures" / name).mkdir(parents=True, exist_ok=True)
        Image.fromarray(image).save(folder / "pictures" / name / f"{index:02}.PNG", "png")
    (folder / "pictures/tit/Thumbs.db").write_bytes(b"\0")
    (folder / "pictures/wren").rename(folder / "elsewhere")
    (folder / "pictures/wren").symlink_to(folder / "elsewhere")
    return ["pictures"]


@pytest.mark.parametrize(
    "save",
    [
        npz(X=IMAGES, Y=LABELS),
        npz(images=IMAGES.transpose(0, 3, 1, 2), labels=LABELS[:, None] + 1.0),
        npz(x=IMAGES.astype("f4") / 255, y=np.eye(3)[LABELS]),
        npz(x=IMAGES.astype(">i8"), y=NAMES),
        npy_pair,
        idx_pair,
        class_folders,
    ],
    ids=["plain", "channels first", "floats, one-hot", "names", "npy", "idx", "folders"],
)
def test_every_image_keeps_its_label_and_is_in_one_split(tmp_path, save, monkeypatch):
    monkeypatch.setattr("optsched.training.data.image_files._VALUES_AT_ONCE", 800)
    files = save(tmp_path)
    images = prepare(tmp_path, files)
    train, held_out = images.take("train", np.arange(24)), images.take("held_out", np.arange(6))
    pixels, labels = (np.concatenate(pair) for pair in zip(train, held_out, strict=True))
    found = {p.transpose(1, 2, 0).tobytes(): label for p, label in zip(pixels, labels, strict=True)}
    assert found == {image.tobytes(): label for image, label in zip(IMAGES, LABELS, strict=True)}
    assert images.mean == pytest.approx(train[0].mean((0, 2, 3)) / 255)
    assert images.deviation == pytest.approx(train[0].std((0, 2, 3)) / 255)
    assert (images.label, images.classes) == ("birds", 3)
    assert channels_and_classes([str(tmp_path / name) for name in files]) == (3, 3)
    # The files are sorted by class.
    assert len(set(train[1][:6])) > 1 and len(set(held_out[1])) > 1


def test_a_file_with_both_splits_and_many_classes(tmp_path):
    grey = np.arange(300 * 35, dtype="u2").reshape(300, 5, 7).astype("u1")
    save = npz(x_train=grey, y_train=np.arange(300), x_test=grey[-6:], y_test=[299] * 6)
    images = prepare(tmp_path, save(tmp_path), side=4)
    pixels, labels = images.take("held_out", np.arange(6))
    assert (images.count, images.classes, pixels.shape) == (300, 300, (6, 1, 4, 4))
    assert set(labels) == {299} == {header(images)["class_names"][-1]}


def test_a_stream_need_not_mirror(tmp_path):
    images = prepare(tmp_path, npy_pair(tmp_path))
    known = {image.transpose(2, 0, 1).tobytes() for image in IMAGES}
    for mirror in (False, True):
        drawn = {image.tobytes() for image in take_stream(images, 0, 0, 0, 50, mirror)[0]}
        assert (drawn <= known) != mirror


@pytest.mark.parametrize(
    ("save", "options", "message"),
    [
        (npz(pictures=IMAGES, Y=LABELS), {}, "holds pictures, Y, but none of"),
        (npz(X=IMAGES, Y=LABELS[1:]), {}, "30 images need a label each"),
        (npz(X=IMAGES, Y=LABELS / 2), {}, "not whole numbers"),
        (npz(X=IMAGES, Y=NAMES.astype(object)), {}, "whole numbers or text, not object"),
        (npz(X=IMAGES, Y=LABELS * 0), {}, "Every image of birds is of the class 0"),
        (npz(X=IMAGES.reshape(30, -1), Y=LABELS), {}, r"axes in \(30, 108\)"),
        (npz(X=IMAGES[:, :3], Y=LABELS), {}, "cannot tell the images' axes"),
        (npz(X=IMAGES / 128 - 1, Y=LABELS), {}, "run from -1 to"),
        (npz(X=IMAGES * np.nan, Y=LABELS), {}, "run from nan"),
        (npz(X=IMAGES, Y=LABELS, x_test=IMAGES, y_test=LABELS + 1), {}, "class 3 of birds is held"),
        (npz(X=IMAGES, Y=LABELS, x_test=IMAGES[..., 0], y_test=LABELS), {}, "their channels"),
        (npz(X=IMAGES, Y=LABELS), {"count": 16}, "more than half of the 30"),
        (npz(X=IMAGES, Y=LABELS), {"examples": 25}, "needs 25 images, but birds has 24.*stream"),
        (lambda folder: npy_pair(folder)[:1], {}, "come in pairs"),
        (lambda folder: ["nothing.npz"], {}, "nothing.npz is missing"),
        (lambda folder: [f"{class_folders(folder)[0]}/crow"], {}, "a folder for each class"),
    ],
)
def test_bad_images_are_refused_by_name(tmp_path, save, options, message):
    with pytest.raises(InputError, match=message):
        prepare(tmp_path, save(tmp_path), **options)
    assert not (tmp_path / "out/dataset.json").exists()


def test_a_damaged_picture_is_named(tmp_path):
    files = class_folders(tmp_path)
    (tmp_path / "pictures/crow/03.PNG").write_text("<html>")
    with pytest.raises(InputError, match=r"crow/03\.PNG"):
        prepare(tmp_path, files)
