"""The whole claims table."""

from collections.abc import Iterable, Mapping
from dataclasses import asdict

import pandas as pd

from optsched.claims import experiments, theory
from optsched.config.theory import Theory


def claims_table(
    studies: Mapping[str, pd.DataFrame], settings: Theory, trained: Iterable[pd.DataFrame]
) -> pd.DataFrame:
    """Every claim, with its verdict.

    Args:
        studies: The theory's tables, by name.
        settings: The configuration that made them.
        trained: The experiments' rows. They replace the `not run` rows with their ids, or else
            are appended.
    """
    claims = [*theory.judge(studies, settings), *experiments.not_run()]
    rows = {claim.id: asdict(claim) for claim in claims}
    for table in trained:
        rows |= {row["id"]: row for row in table.to_dict("records")}
    return pd.DataFrame(rows.values())
