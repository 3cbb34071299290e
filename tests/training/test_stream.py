"""The endless stream of augmented images."""

from dataclasses import replace

import numpy as np
from miniature import logs

from optsched import schedules
from optsched.training.data.images import ImageSet
from optsched.training.data.stream import take_stream


def test_an_image_depends_on_the_seed_and_its_place_alone(resnet):
    images = ImageSet(resnet.data)
    whole = take_stream(images, 3, 1, 0, 9000)
    for first, last in [(8191, 8193), (0, 1), (4000, 4096), (4096, 8500)]:
        part = take_stream(images, 3, 1, first, last)
        np.testing.assert_equal(part, tuple(array[first:last] for array in whole))
    assert (take_stream(images, 4, 1, 0, 100)[0] != whole[0][:100]).any()


def test_each_image_is_a_training_image_moved_and_perhaps_mirrored(resnet):
    images, origins = ImageSet(resnet.data), {}
    pixels, labels = images.take("train", np.arange(images.count))
    padded = np.pad(pixels, [(0, 0), (0, 0), (1, 1), (1, 1)])
    for down, across, mirrored in np.ndindex(3, 3, 2):
        moved = padded[..., down : down + 8, across : across + 8][..., :: 1 - 2 * mirrored]
        for image, label in zip(moved, labels, strict=True):
            origins[image.tobytes()] = (label, (down, across, mirrored))
    streamed, streamed_labels = take_stream(images, 0, 1, 10**9, 10**9 + 500)
    found_labels, moves = zip(*(origins[image.tobytes()] for image in streamed), strict=True)
    assert list(found_labels) == streamed_labels.tolist() and len(set(moves)) == 18


def test_a_run_outlasts_its_data_resumes_exactly_and_names_the_stream(resnet, tmp_path):
    recipe = replace(resnet.recipe, stream_shift=1, batch=30)
    resnet.train(schedules.constant(17, 0.1), tmp_path / "short", recipe, keep=[17])
    long = schedules.constant(40, 0.1)
    result = resnet.train(long, tmp_path / "on", recipe, relatives=[tmp_path / "short"])
    resnet.train(long, tmp_path / "whole", recipe)
    assert result["last_attempt"]["steps"] == 23 and "endless augmented stream" in result["data"]
    assert logs(tmp_path / "on") == logs(tmp_path / "whole")
