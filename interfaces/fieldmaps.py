"""The off-resonance field of each set of runs."""

from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import File, traits

from hydiprep.bids.blips import polarity_by_name
from hydiprep.bids.parts import part_of, sibling
from hydiprep.checks.distortion import Witnesses
from hydiprep.checks.origins import Origins, numbered
from hydiprep.errors import InputError, UsageError
from hydiprep.findings import Finding, finding, sidecar_fields
from hydiprep.interfaces.base import SeriesInputSpec, SeriesStep, StepOutputSpec
from hydiprep.interfaces.corrections import phase_trait, slice_axis_trait
from hydiprep.interfaces.ports import needed, optional, results
from hydiprep.io.images import Image, write_image
from hydiprep.io.volumes import read_volume
from hydiprep.numerics.sampling import inside, sample_linear
from hydiprep.preproc.bands import bands
from hydiprep.preproc.distortion import blips, gradient_echo
from hydiprep.preproc.distortion.field import carry_field, unwarp

# Shares of the brain that a field map covers: too little to use, enough for no warning, and all.
_LEAST_COVERED, _MOSTLY_COVERED, _NEARLY_ALL = 0.25, 0.95, 0.98
_MOST_WEIGHTED = 12  # volumes; enough for a mean image and for a tensor
_LEAST_ALIGNED = 0.15  # of the magnitude's detail


class _EstimateFieldInputSpec(SeriesInputSpec):
    field_units = traits.Enum("Hz", "voxels", usedefault=True, desc="voxels, with no readout time")
    mask_file = needed("the brain")
    forward_file = optional("an image with a b0 that is phase-encoded as the series' first is")
    reverse_file = optional("an image with a b0 of the opposite phase encoding")
    forward_volume = traits.Int(0, usedefault=True, desc="which volume that b0 is")
    reverse_volume = traits.Int(0, usedefault=True, desc="which volume that b0 is")
    forward_phase = phase_trait("the forward encoding")
    reverse_phase = phase_trait("the reverse encoding")
    field_sources = traits.List(
        traits.Dict,
        desc="in place of those six, one for each field: its runs, whether their polarity is a"
        " guess, and blips (file, volume, phase) or echoes (magnitude, maps, and hz_per_unit or"
        " echo_spacing)",
    )
    phase = phase_trait("each volume's phase encoding")
    screening_findings = traits.Dict(desc="from MergeRuns, for the run of each volume")
    sound_b0s = traits.Dict(desc="from MergeRuns; one of these stands in for a b0 that it dropped")
    slice_axis = slice_axis_trait()
    anat_file = optional("a T1w or T2w; a field that makes the series fit it worse is not applied")
    is_human = traits.Bool(False, usedefault=True, desc="without that, the template is the witness")


class _EstimateFieldOutputSpec(StepOutputSpec):
    field_file = File(desc="the off-resonance field in Hz; a volume for each, if there are several")
    field_of_volume = traits.List(traits.Int, desc="which of those each volume of the series has")
    phase = traits.List(desc="each volume's phase encoding, with the polarity that was found")
    fieldmap_files = results("desc-preproc{number}_fieldmap.nii", "each field by itself")
    blips_files = results("desc-blips{number}_dwiref.nii", "each pair of b0s, before and after")


class EstimateField(SeriesStep):
    """The field, from opposite phase encodings or from a gradient-echo map."""

    input_spec = _EstimateFieldInputSpec
    output_spec = _EstimateFieldOutputSpec

    def _run(self) -> dict[str, Any]:
        count, sources = len(self._gradients), self._sources()
        origins = Origins.from_quality(
            self._given("screening_findings", {}), self._image.path, count
        )
        phase = np.array(self._given("phase", np.zeros((count, 3))), float)
        which, b0s = np.zeros(count, int), np.flatnonzero(self._gradients.is_b0)
        fields, sidecars, firsts = [], [], []
        for number, source in enumerate(sources):
            own = np.isin(origins.runs, source.get("runs", origins.runs))
            which[own] = number
            firsts.append(int(b0s[np.argmax(own[b0s])]))
            if "echoes" in source:
                field, sidecar = self._from_echoes(source, own, firsts[-1], phase)
            else:
                field, sidecar = self._from_blips(source, own, firsts[-1], phase, origins, number)
            if "Unused" not in sidecar:
                field, sidecar = self._witnessed(field, sidecar, own, firsts[-1], phase)
            fields.append(field)
            sidecars.append(
                sidecar | {"Runs": [origins.images[r].name for r in np.unique(origins.runs[own])]}
            )
        if len(fields) > 1:
            straight = [
                unwarp(self._image.volume(k), f, phase[k], self._grid)
                for k, f in zip(firsts, fields, strict=True)
            ]
            head = straight[which[b0s[0]]]
            fields = [
                carry_field(f, own, head, self._grid, self._mask)
                for f, own in zip(fields, straight, strict=True)
            ]
        unused: list[Any] = [sidecar.pop("Unused", None) for sidecar in sidecars]
        if any(unused):
            key = "NotApplied" if all(unused) else "PartlyApplied"
            sidecars[0][key] = {"fieldmaps": "; ".join(dict.fromkeys(filter(None, unused)))}
        paths = [
            self._keep_image(
                self._output("fieldmap_files", number=_ordinal(k)), field, self._grid, **sidecar
            )
            for k, (field, sidecar) in enumerate(zip(fields, sidecars, strict=True))
        ]
        if len(fields) > 1:
            paths[0] = write_image(
                self._folder / "fields.nii", np.stack(fields, 3), self._grid.affine
            )
        outputs = {"field_file": paths[0], "field_of_volume": which.tolist()}
        return outputs | ({"phase": phase.tolist()} if self._given("phase") else {})

    def _witnessed(
        self,
        field: np.ndarray,
        sidecar: dict[str, Any],
        own: np.ndarray,
        first: int,
        phase: np.ndarray,
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Return the field and its sidecar, or no field if an independent image contradicts it."""
        chosen = [first, *self._weighted_like(own, first, phase)]
        series = np.stack([self._image.volume(k) for k in chosen], axis=3)
        witnesses = Witnesses(
            series, self._gradients.select(np.array(chosen)), self._grid, phase[first]
        )
        testimony = None
        if path := self._given("anat_file"):
            testimony = witnesses.anatomy(field, Path(path).name, *read_volume(Path(path)))
        if not testimony and self.inputs.is_human:
            edges = sidecar.get("EdgeAgreement")
            testimony = witnesses.template(field, bool(edges and edges["After"] > edges["Before"]))
        if not testimony:
            return field, sidecar
        witness, before, after, _ = testimony
        sidecar = sidecar | {"Witness": {"Image": witness, "Before": before, "After": after}}
        if not testimony.contradicts:
            return field, sidecar
        reason = f"the field lowers the fit to {witness} from {before:.2f} to {after:.2f}"
        cure = "Check the phase encoding, and whether the scanner has corrected the series already."
        refusal = finding("distortion-not-corrected", reason=reason, cure=cure)
        return np.zeros_like(field), sidecar | {"Unused": reason} | sidecar_fields([refusal])

    def _weighted_like(self, own: np.ndarray, first: int, phase: np.ndarray) -> np.ndarray:
        """Return some volumes of the lowest b that share a b0's phase encoding."""
        alike = own & (phase == phase[first]).all(axis=1)
        volumes = np.concatenate([band[alike[band]] for band in bands(self._gradients)[1:]])
        return volumes[:_MOST_WEIGHTED]

    def _sources(self) -> list[dict[str, Any]]:
        if sources := self._given("field_sources"):
            return sources
        pair = [
            {
                part: self._given(f"{side}_{part}", 0 if part == "volume" else None)
                for part in ("file", "volume", "phase")
            }
            for side in ("forward", "reverse")
        ]
        if not all(blip["file"] and blip["phase"] for blip in pair):
            raise UsageError("EstimateField needs the forward and reverse file and phase")
        return [{"blips": pair}]

    def _from_blips(
        self,
        source: dict[str, Any],
        own: np.ndarray,
        first: int,
        phase: np.ndarray,
        origins: Origins,
        number: int,
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Return the field and its sidecar. A polarity that was a guess is settled in ``phase``."""
        (forward, *others), mask, guess = source["blips"], self._mask, source.get("guess")
        ahead, tried = np.array(forward["phase"], float), []
        for other in others:
            back = np.array(other["phase"], float)
            vectors = np.array([ahead, -np.abs(back) * np.sign(ahead) if guess else back])
            tried.append(self._pair(forward, other, vectors, first))
        named = [polarity_by_name(Path(forward["file"]), Path(own["file"])) for own in others]
        opposite = [True] * len(tried)
        if guess:
            opposite = blips.choose_opposites(tried, named, ahead, self._grid, mask)
            signs = {
                Path(o["file"]).name: -1 if r else 1 for o, r in zip(others, opposite, strict=True)
            }
            sign, signs[Path(forward["file"]).name] = 1, 1
            for run in np.unique(origins.runs[own]):  # a run with no b0 follows the one before it
                sign, volumes = signs.get(origins.images[run].name, sign), origins.runs == run
                phase[volumes] = sign * np.abs(phase[volumes]) * np.sign(ahead)
        best = int(np.argmax(opposite))
        found, files = tried[best], [Path(blip["file"]).name for blip in (forward, others[best])]
        self._keep_image(
            self._output("blips_files", number=_ordinal(number)),
            found.images,
            self._grid,
            Description="The forward and the reverse b0 before correction, then both after it",
            Units="arbitrary",
        )
        warnings = [
            finding("fieldmap-b0-damaged", file=name, slices=numbered("slice", slices))
            for name, slices in zip(files, found.mended, strict=True)
            if len(slices) and any(opposite)
        ]
        sidecar: dict[str, Any] = {
            "Units": self.inputs.field_units,
            "Method": "OppositePhaseEncoding",
            "From": files,
            "DifferenceLeft": found.left,
            "EdgeAgreement": dict(zip(("Before", "After"), found.edges, strict=True)),
        }
        if guess:
            sidecar["Polarity"] = f"Not stated. A positive field moves {files[0]} up its phase axis"
        if not any(opposite):
            sidecar["Unused"] = (
                "the b0s share their distortion, so none is of the opposite polarity"
            )
        elif not found.helps(mask):
            sidecar["Unused"] = "no field made the two b0s agree better, beyond their noise"
            cure = f"Check the phase encoding of {files[1]}."
            warnings.append(
                finding("distortion-not-corrected", reason=sidecar["Unused"], cure=cure)
            )
        elif found.follows_contrast:
            sidecar["Unused"] = "the two b0s agree in shape, and differ only in contrast"
            cure = "If the scanner has corrected them already, pass --ignore fieldmaps."
            warnings.append(
                finding("distortion-not-corrected", reason=sidecar["Unused"], cure=cure)
            )
        else:
            warnings += _coverage(" or ".join(files), float(found.covered[mask].mean()))
            if guess and named[best] is None:
                warnings.append(finding("polarity-guessed", reverse=files[1], forward=files[0]))
        return found.field * ("Unused" not in sidecar), sidecar | sidecar_fields(warnings)

    def _pair(
        self, forward: dict[str, Any], reverse: dict[str, Any], phase: np.ndarray, first: int
    ) -> blips.PairField:
        (one, in_one), (other, in_other) = (
            self._b0(b["file"], b["volume"]) for b in (forward, reverse)
        )
        return blips.field_from_pair(
            [one, other],
            in_one & in_other,
            phase,
            self._image.volume(first),
            self._grid,
            self._mask,
            self.inputs.slice_axis,
        )

    def _b0(self, path: str, volume: int) -> tuple[np.ndarray, np.ndarray]:
        """Return a b0 on the series' grid, and where it has data."""
        image = Image(path)
        sound = self._given("sound_b0s", {}).get(image.path.name)
        volume = sound[0] if sound and volume not in sound else volume
        values = image.volume(volume)
        if part_of(image.path) == "real" and (imaginary := sibling(image.path, "imag")):
            values = np.hypot(values, Image(imaginary).volume(volume))
        values, covered = np.nan_to_num(values, posinf=0, neginf=0), np.ones(self._grid.shape, bool)
        if not image.grid.matches(self._grid):
            voxels = image.grid.voxels_at(self._grid.points())
            values, covered = sample_linear(values, voxels), inside(voxels, image.grid.shape)
        if (covered & (values > 0))[self._mask].mean() < _LEAST_COVERED:
            raise InputError(path, "does not cover the brain. Pass --ignore fieldmaps, or mend it.")
        return values, covered

    def _from_echoes(
        self, source: dict[str, Any], own: np.ndarray, first: int, phase: np.ndarray
    ) -> tuple[np.ndarray, dict[str, Any]]:
        echoes, name = source["echoes"], Path(source["echoes"]["maps"][0]).name
        maps = [_finite_volume(path) for path in echoes["maps"]]
        if echoes.get("echo_spacing"):
            turns = [gradient_echo.to_radians(own, echoes.get("turn")) for own in maps]
            values = turns[0] if len(turns) == 1 else turns[1] - turns[0]
        else:
            values = maps[0] * np.float32(echoes["hz_per_unit"])
        own_grid = Image(echoes["maps"][0]).grid
        measured = np.any([gradient_echo.measured_voxels(own) for own in maps], axis=0)
        sidecar: dict[str, Any] = {"Units": "Hz", "Method": "GradientEcho", "From": [name]}
        if not echoes["magnitude"]:
            field, covered = gradient_echo.field_without_magnitude(
                values, echoes.get("echo_spacing"), own_grid, self._grid, self._mask, measured
            )
            return _unaligned(field, covered, sidecar, source.get("guess"))
        weighted = self._weighted_like(own, first, phase).tolist() or [first]
        mean = np.mean([self._image.volume(k) for k in weighted], axis=0)
        found = gradient_echo.field_from_echoes(
            values,
            echoes.get("echo_spacing"),
            _finite_volume(echoes["magnitude"]),
            own_grid,
            np.stack([self._image.volume(first), mean], axis=3),
            self._grid,
            self._mask,
            phase[first],
            measured,
        )
        if source.get("guess") and found.fits[2] > found.fits[1]:
            phase[own] *= -1
            found = found._replace(fits=(found.fits[0], found.fits[2], found.fits[1]))
        sidecar["Fit"] = dict(
            zip(("Uncorrected", "Corrected", "Reversed"), found.fits, strict=True)
        )
        if found.covered < _LEAST_COVERED or max(found.fits) < _LEAST_ALIGNED:
            sidecar["Unused"] = f"{name} could not be aligned to the b0"
        elif found.harms:
            reverse = ", and its opposite makes it better" if found.fits[2] > found.fits[0] else ""
            sidecar["Unused"] = f"{name} makes the b0 worse{reverse}"
        warnings = []
        if found.best_scale != 1:
            warnings.append(finding("fieldmap-scale-doubtful", file=name, scale=found.best_scale))
        if reason := sidecar.get("Unused"):
            cure = "Check PhaseEncodingDirection, and the map's echo times and header."
            refusal = finding("distortion-not-corrected", reason=reason, cure=cure)
            return np.zeros_like(found.field), sidecar | sidecar_fields([refusal, *warnings])
        return found.field, sidecar | sidecar_fields(warnings + _coverage(name, found.covered))


def _finite_volume(path: str) -> np.ndarray:
    return np.nan_to_num(Image(path).volume(0), posinf=0, neginf=0)


def _unaligned(
    field: np.ndarray, covered: float, sidecar: dict[str, Any], is_sign_unknown: bool | None
) -> tuple[np.ndarray, dict[str, Any]]:
    """Return the field of a map without a magnitude image, which cannot settle a polarity."""
    name = sidecar["From"][0]
    if covered >= _LEAST_COVERED and not is_sign_unknown:
        findings = [finding("fieldmap-without-magnitude", file=name), *_coverage(name, covered)]
        return field, sidecar | {"Aligned": False} | sidecar_fields(findings)
    lack = "the series states no polarity" if is_sign_unknown else "its header puts it elsewhere"
    reason = f"{name} has no magnitude image, and {lack}"
    refusal = finding("distortion-not-corrected", reason=reason, cure="Add its magnitude image.")
    return np.zeros_like(field), sidecar | {"Unused": reason} | sidecar_fields([refusal])


def _ordinal(number: int) -> str:
    return str(number + 1) if number else ""


def _coverage(name: str, share: float) -> list[Finding]:
    if share >= _NEARLY_ALL:
        return []
    if share >= _MOSTLY_COVERED:
        return [finding("fieldmap-nearly-complete", share=1 - share, file=name)]
    return [finding("fieldmap-incomplete", share=1 - share, file=name)]
