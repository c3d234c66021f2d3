"""Checking that the brightness of each volume, shell and run fits its b-value.

Levels, and the errors and limits that apply to them, are logarithms of the mean signal.
"""

import numpy as np

from hydiprep.acquisition import Gradients
from hydiprep.checks.background import uneven_background
from hydiprep.checks.origins import Origins, darker_or_brighter
from hydiprep.errors import InputError
from hydiprep.findings import Finding, finding
from hydiprep.preproc.intensity.brightness import Brightness
from hydiprep.preproc.intensity.causes import Cause, shell_of, spanned_by_b0s
from hydiprep.preproc.intensity.levels import Levels
from hydiprep.preproc.intensity.merge import gain_changes

_LEAST_ERROR = 0.03  # a smaller error of brightness is always tolerated
# An error matters in proportion to the decay that the volume measures. This share of the decay is
# tolerated, up to a decay of one.
_SHARE_OF_DECAY = 0.12
_LEAST_IN_MEAN = 0.001  # a volume that moves its shell's mean by less is not worth losing
# Anisotropy may explain an error of this many SDs between directions, but none above the cap.
_SHARPEST_PEAK = 8.0
_PEAK_CAP = 0.45
_GROSS_ERROR = 0.15  # a larger error points to a wrong b-value rather than to gain or motion
_DISTINCT_B = 0.3  # b-values whose logs differ by more (35%) should not be equally bright
_NOTABLE_DRIFT = 0.05  # a smaller drift is divided out with no warning, if b0s span the run
# If more of a run's volumes have gross errors than both this share and this count, the bval file is
# blamed and the scan fails.
_MOST_BAD_SHARE = 0.2
_ALWAYS_DROPPED = 3
_MOST_STRAYS = 2  # a "shell" of so few volumes may be a mistake in the table
# A scheme without shells is cut into a few groups by b, each large enough to average out direction.
_MOST_GROUPS = 4
_LEAST_IN_GROUP = 6
# A pure gain leaves the contrast alone. It may change by this much, or by a sixth of the step.
_LEAST_CONTRAST_CHANGE = 0.05
_STEP_PER_CONTRAST_CHANGE = 6
# Between these two b-values a brain's log signal is nearly straight. Fluid and perfusion make its
# slope from b0 steeper than that, but by less than this factor.
_BEYOND_PERFUSION, _NEARLY_STRAIGHT, _MOST_KINK = 200, 1200, 1.9

_ANOTHER_TABLE = "Is it the table of another scan, or in another order?"
_UNCERTAIN = " Another volume or a change of gain would explain it too, so look at the series."


def bad_volumes(
    found: Brightness, levels: Levels, gradients: Gradients, origins: Origins
) -> dict[int, str]:
    """Return the volumes whose brightness contradicts their b-value, each with the reason.

    Raises
    ------
    InputError
        If a run has so many of them that its b-values must be wrong.
    """
    tolerance = _tolerated_errors(levels, gradients, found.anisotropy)
    outliers = []
    for cause in found.causes:
        if cause.kind == "volume" and abs(cause.size) > tolerance[cause.volumes[0]]:
            outliers.append(cause)
    _require_few_gross_errors(outliers, origins)

    reasons = {}
    for cause in outliers:
        volume = int(cause.volumes[0])
        reasons[volume] = (
            f"is {darker_or_brighter(cause.size)} than the other volumes imply for b ="
            f" {gradients.bvals[volume]:.0f}.{_doubt_about(cause)}"
        )
    return reasons


def stray_volumes(levels: Levels, gradients: Gradients) -> dict[int, str]:
    """Return the volumes that are alone at their b, and as bright as a shell at a very different b.

    They matter because one such volume can set the highest b of the scan, and with it Po.
    """
    full_shells = [shell for shell in gradients.shells if len(shell.volumes) > _MOST_STRAYS]
    tiny_shells = [shell for shell in gradients.shells if len(shell.volumes) <= _MOST_STRAYS]
    reasons = {}
    for tiny in tiny_shells:
        for volume in tiny.volumes:
            for shell in full_shells:
                darkest = levels.brain[shell.volumes].min() - _LEAST_ERROR
                brightest = levels.brain[shell.volumes].max() + _LEAST_ERROR
                is_as_bright = darkest < levels.brain[volume] < brightest
                if is_as_bright and abs(np.log(tiny.b / shell.b)) > _DISTINCT_B:
                    reasons[int(volume)] = (
                        f"stands alone at b = {tiny.b:.0f}, and is as bright as the volumes at b ="
                        f" {shell.b:.0f}."
                    )
    return reasons


def judge_gains(
    found: Brightness, levels: Levels, gradients: Gradients, origins: Origins, drift: bool
) -> list[Finding]:
    """Report steps and drift of the gain within runs, and shells that differ between runs.

    Raises
    ------
    InputError
        If a part of a shell has a different b from the rest.
    """
    findings: list[Finding] = []
    for cause in gain_changes(found, gradients, origins.runs):
        if cause.kind == "step":
            _require_pure_gain(cause, levels, gradients, origins)
            findings.append(_step_warning(cause, origins))
        else:
            findings += _judge_drift(cause, gradients, origins, is_corrected=drift)
    for cause in found.causes:
        if cause.kind == "shell":
            findings += _judge_shared_shell(cause, gradients, origins, found.anisotropy)
    return findings


def judge_shells(
    levels: Levels, gradients: Gradients, origins: Origins, anisotropy: float
) -> list[Finding]:
    """Check the decay from shell to shell, once all changes of gain have been divided out.

    The signal of any mixture of tissues falls with b, and its logarithm falls ever more slowly.
    The noise is the same in every volume.

    Raises
    ------
    InputError
        If the signal does not fall with b.
    """
    groups = _groups_by_b(gradients)
    b = np.array([gradients.bvals[volumes].mean() for volumes in groups])
    level = np.array([levels.brain[volumes].mean() for volumes in groups])
    sizes = np.array([len(volumes) for volumes in groups])
    # Anisotropy makes a group's mean uncertain, the more so at a high b and with few directions.
    slack = _LEAST_ERROR + 2 * anisotropy * np.sqrt(b / b[-1] / sizes)
    first_runs = [origins.runs[volumes[0]] for volumes in groups]

    if level[0] < level[-1] + _LEAST_ERROR:
        brightest = origins.name([int(levels.brain.argmax())])
        raise InputError(
            origins.bval_files[first_runs[0]],
            f"calls volumes b0 that are no brighter than those at b = {b[-1]:.0f}. The brightest is"
            f" {brightest}. {_ANOTHER_TABLE}",
        )
    for k in range(1, len(groups)):
        rise = level[k] - level[k - 1]
        if rise > 2 * slack[k]:
            raise InputError(
                origins.bval_files[first_runs[k]],
                f"gives b = {b[k]:.0f} to volumes that are {darker_or_brighter(rise)} than those at"
                f" b = {b[k - 1]:.0f}. Either the b-values are wrong, or the gain changed between"
                " them. Mend the table, or split the run.",
            )

    # The curve is convex, so no group should lie above the line between its two neighbours.
    findings = []
    for k in range(1, len(groups) - 1):
        neighbours = [k - 1, k + 1]
        excess = level[k] - np.interp(b[k], b[neighbours], level[neighbours])
        if excess > slack[k]:
            warning = finding(
                "shell-too-bright",
                file=origins.images[first_runs[k]].name,
                b=b[k],
                change=darker_or_brighter(excess),
                lower=b[k - 1],
                higher=b[k + 1],
                bval_file=origins.bval_files[first_runs[k]].name,
            )
            findings.append(warning)
            break
    findings += _bright_b0(levels, gradients, origins)
    return findings + uneven_background(levels, groups, origins)


def _bright_b0(levels: Levels, gradients: Gradients, origins: Origins) -> list[Finding]:
    """Warn if the air of the b0s and a kink in the decay both show them to be too bright.

    Neither is enough by itself: ghosts brighten the air, and fluid bends the decay.
    """
    clusters = gradients.clusters[:2]
    if levels.air is None or len(clusters) < 2:
        return []
    low, high = (cluster.b for cluster in clusters)
    if low < _BEYOND_PERFUSION or not 1.5 * low < high < _NEARLY_STRAIGHT:
        return []
    b0s = np.flatnonzero(gradients.is_b0)
    first, second = (levels.brain[cluster.volumes].mean() for cluster in clusters)
    fall, expected = levels.brain[b0s].mean() - first, (first - second) * low / (high - low)
    excess = levels.air[b0s].mean() - levels.air[clusters[0].volumes].mean()
    if excess > _GROSS_ERROR and fall > _MOST_KINK * expected > 0 and fall - excess > expected:
        change = darker_or_brighter(excess)
        return [finding("b0-too-bright", volumes=origins.name(b0s), change=change)]
    return []


def _groups_by_b(gradients: Gradients) -> list[np.ndarray]:
    """Return the b0s, and then groups of weighted volumes in the order of rising b."""
    groups = [cluster.volumes for cluster in gradients.clusters]
    if not gradients.shells:  # a cluster may be one volume, whose level depends on its direction
        weighted = np.concatenate(groups)
        n_groups = min(_MOST_GROUPS, max(len(weighted) // _LEAST_IN_GROUP, 1))
        groups = np.array_split(weighted, n_groups)
    return [np.flatnonzero(gradients.is_b0), *groups]


def _tolerated_errors(levels: Levels, gradients: Gradients, anisotropy: float) -> np.ndarray:
    """Return, for each volume, the largest error of brightness with which it is kept."""
    shells = shell_of(gradients)
    shell_level = np.array([np.median(levels.brain[shells == shell]) for shell in shells])
    decay = shell_level.max() - shell_level
    tolerance = np.clip(_SHARE_OF_DECAY * decay, _LEAST_ERROR, _SHARE_OF_DECAY)
    shell_size = np.bincount(shells)[shells]
    tolerance = np.maximum(tolerance, _LEAST_IN_MEAN * shell_size)
    # Where all fibres lie in a plane, the direction across it is far brighter than its neighbours.
    peak = _SHARPEST_PEAK * anisotropy * gradients.bvals / gradients.bvals.max()
    return np.maximum(tolerance, np.minimum(peak, _PEAK_CAP))


def _require_few_gross_errors(outliers: list[Cause], origins: Origins) -> None:
    gross_errors = [cause for cause in outliers if abs(cause.size) > _GROSS_ERROR]
    for run, n_volumes in enumerate(np.bincount(origins.runs)):
        volumes = [cause.volumes[0] for cause in gross_errors if cause.run == run]
        if len(volumes) > max(_MOST_BAD_SHARE * n_volumes, _ALWAYS_DROPPED):
            raise InputError(
                origins.bval_files[run],
                f"is contradicted by the brightness of {origins.name(volumes)}. {_ANOTHER_TABLE}",
            )


def _doubt_about(cause: Cause) -> str:
    return "" if cause.certain else _UNCERTAIN


def _step_warning(step: Cause, origins: Origins) -> Finding:
    return finding(
        "gain-step",
        volume=origins.name(step.volumes[:1]),
        change=darker_or_brighter(step.size),
        doubt=_doubt_about(step),
    )


def _judge_drift(
    drift: Cause, gradients: Gradients, origins: Origins, is_corrected: bool
) -> list[Finding]:
    """Warn of a drift that is large, or that the b0s do not confirm."""
    if is_corrected:
        limit, action = _NOTABLE_DRIFT, "That was divided out"
    else:
        limit, action = _LEAST_ERROR, "With all corrections off, that stays"
    if not spanned_by_b0s(gradients, origins.runs == drift.run):
        doubt = "; only weighted volumes show it, so its size is uncertain"
    elif abs(drift.size) > limit:
        doubt = ""
    else:
        return []
    name = origins.images[drift.run].name
    change = darker_or_brighter(drift.size)
    return [finding("drift", file=name, change=change, action=action, doubt=doubt)]


def _judge_shared_shell(
    cause: Cause, gradients: Gradients, origins: Origins, anisotropy: float
) -> list[Finding]:
    """Judge a shell whose brightness differs between two runs."""
    shells = shell_of(gradients)
    in_shell = shells == shells[cause.volumes[0]]
    other_run = origins.runs[in_shell & (origins.runs != cause.run)][0]
    bval_file = origins.bval_files[cause.run]
    comparison = (
        f"gives b = {gradients.bvals[cause.volumes].mean():.0f} to volumes that are"
        f" {darker_or_brighter(cause.size)} than those of {origins.bval_files[other_run].name} at"
        " that b. One of the two tables is wrong, or the runs differ in echo time or gain."
    )
    if abs(cause.size) > _GROSS_ERROR:
        raise InputError(bval_file, f"{comparison} Mend or separate them.")
    if abs(cause.size) > _LEAST_ERROR + anisotropy:
        return [finding("shell-differs-between-runs", file=bval_file.name, comparison=comparison)]
    return []


def _require_pure_gain(step: Cause, levels: Levels, gradients: Gradients, origins: Origins) -> None:
    """Refuse a large step at which the contrast changes too.

    A gain scales tissues of fast and of slow diffusion alike, and a change of b does not.
    """
    shells = shell_of(gradients)
    after = step.pattern > 0
    before = (origins.runs == step.run) & ~after
    contrast = levels.fast - levels.brain
    tolerance = max(abs(step.size) / _STEP_PER_CONTRAST_CHANGE, _LEAST_CONTRAST_CHANGE)
    for shell in np.intersect1d(shells[before], shells[after]):
        contrast_before = np.median(contrast[before & (shells == shell)])
        contrast_after = np.median(contrast[after & (shells == shell)])
        if abs(step.size) > _GROSS_ERROR and abs(contrast_after - contrast_before) > tolerance:
            raise InputError(
                origins.bval_files[step.run],
                f"does not explain why the images are {darker_or_brighter(step.size)} from"
                f" {origins.name(step.volumes[:1])} on. Their contrast changes too, so they seem to"
                " have another b or echo time. Mend the table, or split the run.",
            )
