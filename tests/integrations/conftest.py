import os
import sys
from pathlib import Path

os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
os.environ["WANDB_MODE"] = "disabled"
os.environ["HF_HUB_DISABLE_TELEMETRY"] = "1"

# See envs/olmo-core-test.txt.
sys.path.insert(0, str(Path(sys.prefix, "olmo-core")))
