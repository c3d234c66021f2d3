"""``review.html``: a card for each scan, on which to decide about it."""

import hashlib
import math
import shutil
from pathlib import Path
from typing import Any

from hydiprep.cohort.tables.members import Cohort, Member
from hydiprep.cohort.tables.oddities import OUTLIER_SDS
from hydiprep.cohort.tables.quality import METRICS, standings
from hydiprep.decisions import COLUMNS
from hydiprep.findings import by_severity
from hydiprep.io.stamps import Stamp
from hydiprep.report.card import CAPTION
from hydiprep.report.figures import picture_path
from hydiprep.report.pages import write_page

_CARDS = "group/cards"
# In the order of the cards, a verdict counts as much as lying this many robust SDs from the site.
_WEIGHT_OF_VERDICT = {"fail": 1000, "check": OUTLIER_SDS, "pass": 0}


def write_review(path: Path, cohort: Cohort) -> Path:
    """Write the page, and copy the scans' pictures, so that it needs only the folder ``group``.

    The page does not show anyone's traits, so that the review is blind to the groups.
    """
    members = cohort.with_results
    by_metric = standings(members)
    shown = [own for own in METRICS if any(map(math.isfinite, by_metric[own].values))]
    cards = []
    for index, member in enumerate(members):
        figures = [[_rounded(column[index]) for column in by_metric[own]] for own in shown]
        excess = sum(max(own[2] or 0, 2) - 2 for own in figures)
        card = _card(member, figures, _copy_picture(cohort.out_dir, member, path.parent))
        cards.append((_WEIGHT_OF_VERDICT[member.record.verdict] + excess, card))
    rows = [row.cells | {"line": row.line} for row in cohort.decisions.rows]
    reviewed = {member.record.prefix for member in members}
    data = {
        "scans": [card for _, card in sorted(cards, key=lambda pair: -pair[0])],
        "metrics": [metric.title for metric in shown],
        "limit": OUTLIER_SDS,
        "columns": COLUMNS,
        "rows": rows,
        "study": _study_name(cohort),
    }
    absent = [row for row in cohort.absent if row["scan"] not in reviewed]
    return write_page(
        path, "review.html", title="Review", data=data, absent=absent, caption=CAPTION
    )


def _study_name(cohort: Cohort) -> str:
    """Return the name under which a browser keeps unsaved work.

    In containers, different studies have one path. So the content of the first image counts too.
    """
    stamps = [member.record.inputs.get("files", {}) for member in cohort.with_results[:1]]
    contents = [Stamp(*stamp).content for own in stamps for stamp in list(own.values())[:1]]
    return hashlib.sha256(f"{cohort.out_dir}{contents}".encode()).hexdigest()[:16]


def _card(member: Member, figures: list[list[float | None]], picture: str | None) -> dict[str, Any]:
    record = member.record
    findings = [[own.code, own.severity, str(own)] for own in by_severity(record.findings)]
    return member.ids | {
        "verdict": record.verdict,
        "findings": findings,
        "figures": figures,
        "picture": picture,
        "runs": [Path(run).name.partition(".")[0] for run in record.runs],
        "worst": record.protocol.get("worst_volume"),
    }


def _copy_picture(out_dir: Path, member: Member, folder: Path) -> str | None:
    source = picture_path(out_dir, member.record.prefix, "Card")
    if not source.exists():
        return None
    name = f"{_CARDS}/{member.record.prefix}.webp"
    (folder / _CARDS).mkdir(parents=True, exist_ok=True)
    shutil.copyfile(source, folder / name)
    return name


def _rounded(value: float) -> float | None:
    return float(f"{value:.3g}") if math.isfinite(value) else None
