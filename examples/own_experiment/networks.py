"""Two networks for docs/own-experiment.md: one for images, and one for text."""

from torch import Tensor, nn


def convnet(width: int, channels: int, classes: int) -> nn.Module:
    """Two convolutions with batch norm, then a readout with dropout."""
    return nn.Sequential(
        nn.Conv2d(channels, width, 3, stride=2, padding=1),
        nn.BatchNorm2d(width),
        nn.ReLU(),
        nn.Conv2d(width, 2 * width, 3, stride=2, padding=1),
        nn.ReLU(),
        nn.Flatten(),
        nn.Dropout(0.1),
        nn.LazyLinear(classes),
    )


class Recurrent(nn.Module):
    """A GRU that gives, at each place, the logits of the next token."""

    def __init__(self, width: int, depth: int, vocabulary: int) -> None:
        super().__init__()
        self.embedding = nn.Embedding(vocabulary, width)
        self.layers = nn.GRU(width, width, depth, batch_first=True)
        self.readout = nn.Linear(width, vocabulary)

    def forward(self, tokens: Tensor) -> Tensor:
        """Logits of shape (sequences, places, vocabulary)."""
        return self.readout(self.layers(self.embedding(tokens))[0])
