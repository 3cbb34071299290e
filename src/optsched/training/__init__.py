"""The ResNet and transformer experiments, from a download to a verdict. Internal.

1. `data` fetches and prepares images and text, and says which examples each step sees.
2. `trainers` holds the two models and their optimizers.
3. `runs` turns the configuration into runs, trains them, and keeps their folders.
4. `analysis` gathers finished runs, and finds the best rates and their power laws.

`jobs` is the bridge to the workflow: a job's command line and cost, and its entry into the
training environment. Only the trainers and the preparation of data import torch.
"""

from optsched import _released

_released.install()
