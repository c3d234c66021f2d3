"""Opening an output folder with PyBIDS."""

import re
from pathlib import Path
from typing import Any


def open_results(out_dir: Path | str) -> Any:
    """Index an output folder with PyBIDS, which by itself knows neither ``param`` nor ``meas``.

    Parameters
    ----------
    out_dir : path

    Returns
    -------
    bids.BIDSLayout
        It leaves out logs, figures, work files and outdated results. It does hold the maps of a
        scan that failed at a later step, or whose verdict is ``fail``: see ``group/qc.tsv``.
    """
    from bids.layout import BIDSLayout, BIDSLayoutIndexer

    hidden = [re.compile(r"^/(\.|logs(/|$)|sub-[^/]+/(log|figures)(/|$))")]
    return BIDSLayout(
        out_dir,
        validate=False,
        is_derivative=True,
        config=["bids", "derivatives", str(Path(__file__).with_name("pybids.json"))],
        indexer=BIDSLayoutIndexer(validate=False, ignore=hidden),
    )
