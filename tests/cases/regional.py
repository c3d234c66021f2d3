"""Simulated cohorts as tables."""

from dataclasses import asdict
from pathlib import Path

import numpy as np
import pandas as pd

from hydiprep.bids.records import Record
from hydiprep.cohort.inference.hypotheses import frame_hypothesis
from hydiprep.cohort.inference.regional import regional_tests
from hydiprep.cohort.tables.measures import Measures
from hydiprep.cohort.tables.members import Cohort, Member
from hydiprep.findings import Finding
from hydiprep.settings import Settings

PROTOCOL = {
    **dict.fromkeys(("small_delta", "big_delta", "echo_time", "segmenter")),
    **{"shells": [1000], "b_max": 1000, "n_volumes": 31, "voxel_size": [2, 2, 2]},
}


def scans(rng, n=30, most_sessions=1):
    """Unequal groups, unevenly spread over three sites."""
    rows = []
    for subject in range(n):
        site, age = subject % 3, rng.uniform(20, 70)
        group = "patient" if subject % 5 < (1, 2, 2)[site] else "control"
        for visit in range(rng.integers(1, most_sessions + 1)):
            rows.append((f"{subject:02}", str(visit + 1), "abc"[site], group, age + visit))
    return pd.DataFrame(rows, columns=["subject", "visit", "site", "group", "age"])


def null_values(rng, frame, count, between=1.0):
    subjects = pd.factorize(frame.subject)[0]
    shared = (
        pd.factorize(frame.site)[0][:, None] * rng.normal(0, 2, count)
        + 0.03 * frame[["age"]].to_numpy()
    )
    own = between * rng.normal(size=(subjects.max() + 1, count))[subjects]
    return 10 + shared + own + rng.normal(size=own.shape)


def frame_test(frame, name, covariates=("age",), failed=(), **options):
    members = [
        Member(
            Record(
                f"sub-{row.subject}_ses-{row.visit}{getattr(row, 'run', '')}",
                "done",
                protocol=PROTOCOL | {"scanner": getattr(row, "scanner", "")},
                settings=asdict(Settings()),
                findings=[Finding("planted", "uncoded", "fault")] * (row.subject in failed),
            ),
            row.site,
            {"group": row.group, "age": str(row.age), "site": row.site},
            {},
        )
        for row in frame.itertuples()
    ]
    cohort = Cohort(Path(), members, [], None, ["group", "age", "site"], {}, [])
    return members, frame_hypothesis(
        cohort, name, covariates, options.pop("references", {}), **options
    )


def results(frame, values, name, covariates=("age",), **options):
    members, hypothesis = frame_test(frame, name, covariates, **options)
    keys = [f"r{k}\tboth\tqspace\tpo\tn/a\t1" for k in range(values.shape[1])]
    measures = Measures(members, keys, np.dstack([*[values] * 5, np.ones(values.shape)]))
    return pd.DataFrame(regional_tests(measures, hypothesis))
