from itertools import product

import pandas as pd

from optsched.figures.closed_loop import draw


def test_the_figure_says_stand_in_unless_the_experiment_is_the_users_own():
    rows = product(["resnet", "lm"], ["optimal", "linear", "cosine"], ["lr", "forecast", "seed"])
    points = pd.DataFrame(rows, columns=["model", "schedule", "kind"])
    points = points.assign(data="birds", x=1, value=2.0, low=1.0, high=3.0)

    def titles(*own):
        return [axes.get_title("left") for axes in draw(points, *own).axes[::2]]

    assert titles() == ["ResNet on stand-in data: birds", "OLMo on stand-in data: birds"]
    assert titles({"resnet": "convnet"}) == ["convnet on birds", titles()[1]]
