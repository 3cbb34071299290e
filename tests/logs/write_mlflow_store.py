"""Write mlflow.db.gz with MLflow itself, which the tests do not install. 3.18 wrote it last."""

import gzip
import math
import os
import tempfile
from pathlib import Path

os.environ["MLFLOW_DISABLE_TELEMETRY"] = "true"
from mlflow.entities import Metric, Param
from mlflow.store.tracking.sqlalchemy_store import SqlAlchemyStore

# A name, a peak rate, and how the loss ends.
RUNS = [("low", 1e-3, None), ("=high", 0.1, math.nan), ("low", 2e-3, None), ("gone", 1, math.inf)]

with tempfile.TemporaryDirectory() as folder:
    store = SqlAlchemyStore(f"sqlite:///{folder}/mlflow.db", "mlflow-artifacts:/")
    for number, (name, peak, ending) in enumerate(RUNS):
        run = store.create_run("0", "user", number, [], name).info.run_id
        params = {"lr": peak, "global_batch_size": 8, "seq_len": 128, "optimizer": "AdamW"}
        metrics = []
        for step in range(10, 201, 10):
            loss = ending if ending and step == 200 else 2 + number + 10 / step
            logged = {"val_loss": loss, "lr": peak, "accuracy": 0.5}
            metrics += [Metric(key, x, 1000 * step, step) for key, x in logged.items()]
        store.log_batch(run, metrics, [Param(key, str(x)) for key, x in params.items()], [])
    store.delete_run(run)
    content = gzip.compress(Path(folder, "mlflow.db").read_bytes(), mtime=0)
Path(__file__).with_name("mlflow.db.gz").write_bytes(content)
