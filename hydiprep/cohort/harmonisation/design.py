"""The choice of the scans and covariates from which a harmonisation is learnt."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from hydiprep.bids.dataset import listing
from hydiprep.cohort.matrices import is_separable
from hydiprep.cohort.tables.columns import Coding, Levels, coding_of, column_keys, encode, values_of
from hydiprep.cohort.tables.members import Member, prefixes_of
from hydiprep.cohort.tables.traits import level_of, number_of
from hydiprep.cohort.wording import in_words
from hydiprep.findings import Finding, finding
from hydiprep.io.tables import as_number

# ComBat estimates a variance at each site, which needs two subjects.
_MIN_SUBJECTS_AT_SITE = 2


@dataclass(frozen=True, eq=False)
class Design:
    """The scans from which a harmonisation is learnt, and the coding of their covariates."""

    members: list[Member]
    codings: list[Coding]

    @property
    def terms(self) -> list[str]:
        return [coding.term for coding in self.codings]


def build_design(
    members: list[Member],
    covariates: Sequence[str],
    levels: Levels,
    references: Mapping[str, str] | None = None,
    include_failed: bool = False,
) -> tuple[Design | None, list[Finding]]:
    """Choose the scans from which to learn a harmonisation, and code their covariates.

    Parameters
    ----------
    members : list of Member
    covariates : sequence of str
        The columns whose effects are to be kept.
    levels : mapping
        The levels of each column that the dataset describes as categories.
    references : mapping, optional
        A value for each of some columns. Only the scans that have all these values are used.
    include_failed : bool
        Whether to use scans whose verdict is ``fail``.

    Returns
    -------
    design : Design or None
        None if the scans cannot be harmonised.
    findings : list of Finding
        Why there is no design, and which scans and sites were left out.
    """
    if len(_sites_of(members)) < 2:
        # One site is normal. It is reported only to a user who seems to expect harmonisation.
        return None, [finding("single-site")] if covariates else []
    references = references or {}
    keys = [key for key in column_keys(covariates) if key not in references]
    findings: list[Finding] = []

    members = _drop_incomplete(members, keys, findings)
    sites = _sites_of(members)
    if not include_failed:
        members = _drop_failed(members, findings)
    members = [member for member in members if _is_reference(member, references)]
    sites = _drop_small_sites(sites, members, bool(references), findings)
    if len(sites) < 2:
        return None, [*findings, finding("too-few-sites")]
    members = [member for member in members if member.site in sites]

    membership = np.array([member.site for member in members])[:, None] == np.array(sites)
    codings = []
    for key in keys:
        values = values_of(members, key)
        codings.append(coding_of(key, values, levels))
        findings += _capped_values(key, values)
        if not is_separable(membership, encode(members, codings)):
            return None, [*findings, finding("covariate-confounded", column=key)]
    return Design(members, codings), findings


def _sites_of(members: list[Member]) -> list[str]:
    return list(dict.fromkeys(member.site for member in members if member.site))


def _drop_incomplete(
    members: list[Member], keys: list[str], findings: list[Finding]
) -> list[Member]:
    """Return the scans that have a site and every covariate. Report the others in ``findings``."""
    complete, incomplete = [], []
    for member in members:
        if member.site and all(member.value(key) for key in keys):
            complete.append(member)
        else:
            incomplete.append(member.record.prefix)
    if incomplete:
        findings.append(finding("site-or-covariate-missing", scans=listing(incomplete)))
    return complete


def _drop_failed(members: list[Member], findings: list[Finding]) -> list[Member]:
    """Return the scans whose verdict is not ``fail``. Report the others in ``findings``."""
    failed = prefixes_of(member for member in members if member.verdict == "fail")
    if failed:
        findings.append(finding("failed-scans-not-learnt", scans=listing(failed)))
    return [member for member in members if member.verdict != "fail"]


def _is_reference(member: Member, references: Mapping[str, str]) -> bool:
    return all(
        level_of(key, member.value(key) or "") == level_of(key, reference)
        for key, reference in references.items()
    )


def _drop_small_sites(
    sites: list[str], members: list[Member], uses_references: bool, findings: list[Finding]
) -> list[str]:
    """Return the sites that have enough subjects. Report the others in ``findings``."""
    large_enough = []
    for site in sites:
        subjects = {member.subject for member in members if member.site == site}
        if len(subjects) >= _MIN_SUBJECTS_AT_SITE:
            large_enough.append(site)
        elif uses_references:
            findings.append(finding("site-lacks-references", site=site))
        else:
            findings.append(finding("site-too-small", site=site))
    return large_enough


def _capped_values(key: str, values: list[str]) -> Iterator[Finding]:
    """Report the cells, such as an age of "89+", that were read as a number but are not one."""
    for value in sorted(set(values)):
        number = number_of(key, value)
        if number and as_number(value) is None:
            yield finding("covariate-capped", column=key, value=value, number=number)


def describe_design(
    design: Design, covariates: Sequence[str], references: Mapping[str, str]
) -> str:
    """Return the sentences on harmonisation for the methods paragraph."""
    preserving = ""
    if covariates:
        preserving = f", preserving the effects of {in_words(covariates)}"
    sentences = [
        "Regional means and medians were harmonised across sites with ComBat [@johnson2007;"
        f" @fortin2017]{preserving}."
    ]
    terms = [coding.phrase for coding in design.codings]
    subjects = {member.subject for member in design.members}
    if len(subjects) < len(design.members):
        terms.append("a random intercept for each subject")
    if terms:
        sentences.append(f"The model included {in_words(terms)}.")
    if references:
        group = in_words([f"whose {key} was {value}" for key, value in references.items()])
        sentences.append(f"It was fitted to the {len(design.members)} scans {group}.")
    return " ".join(sentences)
