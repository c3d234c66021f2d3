"""A simulated cohort, and the group level on it."""

from tests.commands import command
from tests.support import table


def group(cohort, /, *options, status=0, **columns):
    path = cohort[0] / "participants.tsv"
    table(path).assign(**columns).to_csv(path, sep="\t", index=False)
    return command("hydiprep", *cohort, "group", *options, status=status)


def decide(folder, *rows):
    """Write a file of decisions, from rows whose cells are parted by bars."""
    lines = ["participant_id|session_id|scan|action|target|reason", *rows, ""]
    path = folder / "decisions.tsv"
    path.write_text("\n".join(lines).replace("|", "\t"))
    return path


def reported(cohort, code):
    """Return the messages of the last run's findings with this code, as one text."""
    rows = table(cohort[1] / "group/findings.tsv")
    return "\n".join(rows.message[rows.code == code])


def white_po(cohort, desc=""):
    rows = table(cohort[1] / f"group/seg-tissue{desc}_scalarstats.tsv")
    return rows.query("region == 'WM' and param == 'po'").set_index("participant_id")
