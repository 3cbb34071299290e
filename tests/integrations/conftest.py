import gc
import os
import sys
from pathlib import Path

import pytest

os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
os.environ["WANDB_MODE"] = "disabled"
os.environ["HF_HUB_DISABLE_TELEMETRY"] = "1"

# See envs/olmo-core-test.txt.
sys.path.insert(0, str(Path(sys.prefix, "olmo-core")))


@pytest.fixture(autouse=True, scope="module")
def quick_collections():
    """Hosts collect garbage around each run, and walking all their imports takes a second."""
    gc.collect()
    gc.freeze()


@pytest.fixture
def deepspeed_process(monkeypatch):
    """DeepSpeed and Accelerate keep their state in globals and in the environment."""
    import deepspeed
    import torch.distributed as dist
    from accelerate.state import AcceleratorState, GradientState
    from transformers.integrations.deepspeed import unset_hf_deepspeed_config

    names = {"RANK": "0", "LOCAL_RANK": "0", "WORLD_SIZE": "1", "LOCAL_SIZE": "1"}
    names |= {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": "0", "GLOO_SOCKET_IFNAME": "lo"}
    for name, value in names.items():
        monkeypatch.setenv(name, value)
    # One process needs no shared-memory collectives, which would take a minute to compile.
    monkeypatch.setitem(deepspeed.ops.__compatible_ops__, "deepspeed_shm_comm", False)
    if not dist.is_initialized():
        dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)
    AcceleratorState._reset_state(reset_partial_state=True)
    yield
    unset_hf_deepspeed_config()
    AcceleratorState._reset_state(reset_partial_state=True)
    GradientState._reset_state()
