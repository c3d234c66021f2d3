"""Whether the brightness of each volume, shell and run fits its b-value."""

from itertools import product

import numpy as np

from hydiprep.acquisition import Gradients
from hydiprep.checks.background import uneven_background
from hydiprep.checks.origins import Origins, darker_or_brighter
from hydiprep.errors import InputError
from hydiprep.findings import (
    Finding,
    finding,
)
from hydiprep.preproc.intensity.brightness import Brightness
from hydiprep.preproc.intensity.causes import Cause, shell_of, spanned_by_b0s
from hydiprep.preproc.intensity.levels import Levels
from hydiprep.preproc.intensity.merge import gain_changes

# All in logs. An error of brightness counts against the decay that the volume measures.
_LEAST_ERROR, _SHARE_OF_DECAY = 0.03, 0.12
_LEAST_IN_MEAN = 0.001  # a volume that moves its shell's mean by less is not worth losing
# The error that anisotropy may explain: this many SDs between directions, and at most this in logs.
_SHARPEST_PEAK, _WIDEST_PEAK = 8.0, 0.45
_GROSS = 0.15  # no longer a matter of gain or motion, but of the b-value
_OTHER_B = 0.3  # two b-values that differ by more (35%) should not be equally bright
_NOTABLE_DRIFT = 0.05  # a smaller drift is divided out with no warning, if b0s span the run
# If more of a run's volumes are grossly wrong than both this share and this count, the bval file is
# blamed and the scan fails.
_MOST_BAD_SHARE, _ALWAYS_DROPPED = 0.2, 3
_ANOTHER_TABLE = "Is it the table of another scan, or in another order?"
_UNCERTAIN = " Another volume or a change of gain would explain it too, so look at the series."


def bad_volumes(
    found: Brightness, levels: Levels, gradients: Gradients, origins: Origins
) -> dict[int, str]:
    """Return the volumes whose brightness contradicts their b, each with what is wrong.

    Raises
    ------
    InputError
        If so many of a run do that its b-values must be wrong.
    """
    shells = shell_of(gradients)
    usual = np.array([np.median(levels.brain[shells == shell]) for shell in shells])
    least = np.clip(_SHARE_OF_DECAY * (usual.max() - usual), _LEAST_ERROR, _SHARE_OF_DECAY)
    least = np.maximum(least, _LEAST_IN_MEAN * np.bincount(shells)[shells])
    # Where all fibres lie in a plane, the direction across it is far brighter than its neighbours.
    peak = _SHARPEST_PEAK * found.anisotropy * gradients.bvals / gradients.bvals.max()
    least = np.maximum(least, np.minimum(peak, _WIDEST_PEAK))
    causes = [c for c in found.causes if c.kind == "volume" and abs(c.size) > least[c.volumes[0]]]
    for run, count in enumerate(np.bincount(origins.runs)):
        gross = [c.volumes[0] for c in causes if c.run == run and abs(c.size) > _GROSS]
        if len(gross) > max(_MOST_BAD_SHARE * count, _ALWAYS_DROPPED):
            raise InputError(
                origins.bval_files[run],
                f"is contradicted by the brightness of {origins.name(gross)}. {_ANOTHER_TABLE}",
            )
    return {
        int(c.volumes[0]): f"is {darker_or_brighter(c.size)} than the other volumes imply for b ="
        f" {gradients.bvals[c.volumes[0]]:.0f}." + ("" if c.certain else _UNCERTAIN)
        for c in causes
    }


def stray_volumes(levels: Levels, gradients: Gradients) -> dict[int, str]:
    """Return volumes that are alone at their b, and as bright as a shell at quite another.

    One such volume can set the highest b, and with it Po.
    """
    full = [shell for shell in gradients.shells if len(shell.volumes) > 2]
    strays = {}
    for stray in (shell for shell in gradients.shells if len(shell.volumes) <= 2):
        for volume, shell in product(stray.volumes, full):
            own, level = levels.brain[shell.volumes], levels.brain[volume]
            alike = own.min() - _LEAST_ERROR < level < own.max() + _LEAST_ERROR
            if alike and abs(np.log(stray.b / shell.b)) > _OTHER_B:
                strays[int(volume)] = (
                    f"stands alone at b = {stray.b:.0f}, and is as bright as the volumes at b ="
                    f" {shell.b:.0f}."
                )
    return strays


def judge_gains(
    found: Brightness, levels: Levels, gradients: Gradients, origins: Origins, drift: bool
) -> list[Finding]:
    """Report the steps and the drift within runs, and shells that differ between runs.

    Raises
    ------
    InputError
        If part of a shell has another b than the rest.
    """
    findings: list[Finding] = []
    for cause in gain_changes(found, gradients, origins.runs):
        name = origins.images[cause.run].name
        if cause.kind == "step":
            _require_pure_gain(cause, levels, gradients, origins)
            findings.append(
                finding(
                    "gain-step",
                    volume=origins.name(cause.volumes[:1]),
                    change=darker_or_brighter(cause.size),
                    doubt="" if cause.certain else _UNCERTAIN,
                )
            )
            continue
        spanned = spanned_by_b0s(gradients, origins.runs == cause.run)
        if abs(cause.size) > (_NOTABLE_DRIFT if drift else _LEAST_ERROR) or not spanned:
            action = "That was divided out" if drift else "With all corrections off, that stays"
            doubt = "" if spanned else "; only weighted volumes show it, so its size is uncertain"
            findings.append(
                finding(
                    "drift",
                    file=name,
                    change=darker_or_brighter(cause.size),
                    action=action,
                    doubt=doubt,
                )
            )
    for cause in (cause for cause in found.causes if cause.kind == "shell"):
        shells = shell_of(gradients)
        other = origins.runs[(shells == shells[cause.volumes[0]]) & (origins.runs != cause.run)][0]
        comparison = (
            f"gives b = {gradients.bvals[cause.volumes].mean():.0f} to volumes that are"
            f" {darker_or_brighter(cause.size)} than those of {origins.bval_files[other].name} at"
            " that b. One of the two tables is wrong, or the runs differ in echo time or gain."
        )
        if abs(cause.size) > _GROSS:
            raise InputError(origins.bval_files[cause.run], f"{comparison} Mend or separate them.")
        if abs(cause.size) > _LEAST_ERROR + found.anisotropy:
            name = origins.bval_files[cause.run].name
            findings.append(finding("shell-differs-between-runs", file=name, comparison=comparison))
    return findings


def judge_shells(
    levels: Levels, gradients: Gradients, origins: Origins, anisotropy: float
) -> list[Finding]:
    """Check levels that have been corrected for all that was found.

    Any mixture of tissues falls with b, and its logarithm falls ever more slowly. And the noise is
    the same in every volume.

    Raises
    ------
    InputError
        If the signal does not fall with b.
    """
    groups = [np.flatnonzero(gradients.is_b0), *(c.volumes for c in gradients.clusters)]
    if not gradients.shells:  # one volume's level says too little
        weighted = np.concatenate(groups[1:])
        groups[1:] = np.array_split(weighted, min(4, max(len(weighted) // 6, 1)))
    b, level = (
        np.array([v[own].mean() for own in groups]) for v in (gradients.bvals, levels.brain)
    )
    slack = [
        _LEAST_ERROR + 2 * anisotropy * np.sqrt(k / b[-1] / len(g))
        for k, g in zip(b, groups, strict=True)
    ]
    bval_file = origins.bval_files[origins.runs[groups[0][0]]]
    if level[0] < level[-1] + _LEAST_ERROR:
        brightest = origins.name([int(levels.brain.argmax())])
        raise InputError(
            bval_file,
            f"calls volumes b0 that are no brighter than those at b = {b[-1]:.0f}. The brightest is"
            f" {brightest}. {_ANOTHER_TABLE}",
        )
    findings: list[Finding] = []
    for k in range(1, len(groups)):
        if (rise := level[k] - level[k - 1]) > 2 * slack[k]:
            raise InputError(
                origins.bval_files[origins.runs[groups[k][0]]],
                f"gives b = {b[k]:.0f} to volumes that are {darker_or_brighter(rise)} than those at"
                f" b = {b[k - 1]:.0f}. Either the b-values are wrong, or the gain changed between"
                " them. Mend the table, or split the run.",
            )
    for k in range(1, len(groups) - 1):
        excess = level[k] - np.interp(b[k], b[[k - 1, k + 1]], level[[k - 1, k + 1]])
        if excess > slack[k] and not findings:
            run = origins.runs[groups[k][0]]
            findings.append(
                finding(
                    "shell-too-bright",
                    file=origins.images[run].name,
                    b=b[k],
                    change=darker_or_brighter(excess),
                    lower=b[k - 1],
                    higher=b[k + 1],
                    bval_file=origins.bval_files[run].name,
                )
            )
    findings += uneven_background(levels, groups, origins)
    return findings


def _require_pure_gain(step: Cause, levels: Levels, gradients: Gradients, origins: Origins) -> None:
    """A gain scales fast and slow tissue alike. Another b does not."""
    shells, after = shell_of(gradients), step.pattern > 0
    before, contrast = (origins.runs == step.run) & ~after, levels.fast - levels.brain
    for shell in np.intersect1d(shells[before], shells[after]):
        first, second = (np.median(contrast[side & (shells == shell)]) for side in (before, after))
        if abs(step.size) > _GROSS and abs(second - first) > max(abs(step.size) / 6, 0.05):
            raise InputError(
                origins.bval_files[step.run],
                f"does not explain why the images are {darker_or_brighter(step.size)} from"
                f" {origins.name(step.volumes[:1])} on. Their contrast changes too, so they seem to"
                " have another b or echo time. Mend the table, or split the run.",
            )
