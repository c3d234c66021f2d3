"""One methods section for a whole study."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

from hydiprep.cohort.overview import Flow, Stage, counted
from hydiprep.cohort.tables.members import Cohort, Member
from hydiprep.cohort.wording import in_words

_SENTENCE_END = re.compile(r"(?<=\.) (?=[A-Z0-9])")
# Not the digits of a name or of a citation, such as b0 or @wu2007.
_NUMBER = re.compile(r"(?<![\w.@-])(\d+(?:,\d{3})*(?:\.\d+)?(?:e-?\d+)?)(?!\w)")
_MARKDOWN = re.compile(r"([\\`*_<>\[\]@$~^|&])")
_MOST_REASONS = 8


def study_methods(
    cohort: Cohort, flow: Flow, harmonisation: str, statistics: str
) -> dict[str, str]:
    """Return each heading's text, in Markdown with Pandoc citations."""
    usable = set(flow.usable.scans)
    members = [member for member in cohort.members if member.record.prefix in usable]
    members = members or cohort.members
    # These texts have citations of their own, so only what would be taken for HTML is escaped.
    analysis = f"{harmonisation} {statistics}".strip()
    sections = {
        "Acquisition": " ".join(_acquisition(members)),
        "Processing": " ".join(_processing(members)),
        "Quality control": " ".join(_exclusions(cohort, flow)),
        "Statistics": analysis.replace("<", "\\<"),
    }
    return {heading: text for heading, text in sections.items() if text}


def as_plain_text(markdown: str) -> str:
    return re.sub(rf"\\{_MARKDOWN.pattern}", r"\1", markdown)


def _escaped(text: str) -> str:
    return _MARKDOWN.sub(r"\\\1", text)


def _acquisition(members: Sequence[Member]) -> Iterator[str]:
    """Describe each protocol of each site. A figure that varies is given as a range."""
    protocols = defaultdict(list)
    for member in members:
        protocol = member.record.protocol
        shells = tuple(round(b, -2) for b in protocol["shells"])
        protocols[member.site or "", protocol.get("scanner", ""), shells].append(protocol)
    for (site, scanner, _), own in sorted(protocols.items()):
        stated = [protocol | protocol.get("acquisition", {}) for protocol in own]
        place = f"At {_escaped(site)}, " if site else "In all, " if len(protocols) == 1 else ""
        field = _range(stated, "field_strength")
        machine = " ".join(filter(None, [field and f"{field} T", _escaped(scanner)]))
        voxels = " or ".join(
            dict.fromkeys(" × ".join(f"{size:.3g}" for size in p["voxel_size"]) for p in own)
        )
        details = [f"voxels of {voxels} mm"]
        for key, name in (
            ("echo_time", "an echo time"),
            ("repetition_time", "a repetition time"),
            ("small_delta", "a pulse duration δ"),
            ("big_delta", "a pulse separation Δ"),
        ):
            if figure := _range(stated, key, 1000):
                details.append(f"{name} of {figure} ms")
        verb = "was" if len(own) == 1 else "were"
        yield (
            f"{place}{counted(len(own), 'scan')} {verb} acquired"
            f"{f' on a {machine} scanner' if machine else ''} with {in_words(details)}."
        )
        yield _sampling(own)


def _range(protocols: list[dict[str, Any]], key: str, factor: float = 1) -> str:
    values = [factor * protocol[key] for protocol in protocols if protocol.get(key)]
    ends = [f"{end:.4g}" for end in (min(values), max(values))] if values else []
    return " to ".join(dict.fromkeys(ends))


def _sampling(protocols: list[dict[str, Any]]) -> str:
    """Describe the commonest scheme, from a text such as "1 b0, b=1000 ×32"."""
    description, count = Counter(own["description"] for own in protocols).most_common(1)[0]
    subject = "The analysed series had"
    if count < len(protocols):
        subject = f"The commonest series ({count} of these scans) had"
    parts = re.fullmatch(r"(\d+) b0((?:, b=\d+ ×\d+)+)", description)
    if not parts:
        return f"{subject} {description} (b in s/mm²)."
    bvals, counts = zip(*re.findall(r"b=(\d+) ×(\d+)", parts[2]), strict=True)
    return (
        f"{subject} {counted(int(parts[1]), 'volume')} without diffusion weighting, and"
        f" {in_words(counts)} volumes at b = {in_words(bvals)} s/mm²."
    )


def _processing(members: Sequence[Member]) -> Iterator[str]:
    """Merge the scans' own paragraphs. A sentence that holds for only some says for which."""
    if not members:
        return
    versions = in_words(sorted({member.record.version for member in members}))
    yield (
        f"The data were analysed with hydiprep {versions}, after Hybrid Diffusion Imaging"
        " [@wu2007]."
    )
    by_paragraph = defaultdict(list)
    for member in members:
        by_paragraph[member.record.methods].append(member)
    order: list[tuple[str, ...]] = []
    scans: dict[tuple[str, ...], dict[str, Member]] = defaultdict(dict)
    numbers = defaultdict(list)
    for paragraph, own in by_paragraph.items():
        position = 0
        # The first sentence is about the acquisition.
        for sentence in _SENTENCE_END.split(paragraph)[1:]:
            pieces = _NUMBER.split(sentence)
            wording = tuple(pieces[::2])
            if wording not in scans:
                order.insert(position, wording)
            position = order.index(wording) + 1
            scans[wording] |= {member.record.prefix: member for member in own}
            numbers[wording].append(pieces[1::2])
    for wording in order:
        ranges = [_number_range(texts) for texts in zip(*numbers[wording], strict=True)]
        sentence = "".join(map("".join, zip(wording, [*ranges, ""], strict=True)))
        yield sentence.removesuffix(".") + _which(list(scans[wording].values()), members) + "."


def _number_range(texts: Sequence[str]) -> str:
    ordered = sorted(set(texts), key=lambda text: float(text.replace(",", "")))
    if len(ordered) > 2:
        return f"{ordered[0]} to {ordered[-1]}"
    return " or ".join(ordered)


def _which(some: list[Member], members: Sequence[Member]) -> str:
    if len(some) == len(members):
        return ""
    sites = {member.site for member in some}
    if None not in sites and len(some) == sum(member.site in sites for member in members):
        return f" (at {_escaped(in_words(sorted(map(str, sites))))})"
    return f" (in {len(some)} of the {len(members)} scans)"


def _exclusions(cohort: Cohort, flow: Flow) -> Iterator[str]:
    yield (
        f"The dataset held {flow.acquired.size}. Each scan that was processed was checked"
        " automatically."
    )
    if flow.usable.lost:
        yield f"{_left_out(flow.usable)} That left {flow.usable.size}."
    accepted = [own for own in cohort.members if own.record.verdict == "fail" != own.verdict]
    if accepted:
        yield (
            f"On review, the automatic rejection of {counted(len(accepted), 'scan')} was overruled."
        )
    if cut := [member for member in cohort.members if member.record.dropped]:
        scans = counted(len(cut), "scan")
        yield f"On review, volumes or whole runs were removed from {scans} before processing."
    for stage in (stage for stage in flow.tests if stage.lost):
        yield f"Further scans were not {_escaped(stage.title)}. {_left_out(stage)}"


def _left_out(stage: Stage) -> str:
    counts = sorted(
        ((len(scans), reason) for reason, scans in stage.lost.items()), key=lambda own: -own[0]
    )
    phrases = [
        f"{_escaped(reason.rstrip('.'))} (n = {count})" for count, reason in counts[:_MOST_REASONS]
    ]
    if rest := sum(count for count, _ in counts[_MOST_REASONS:]):
        phrases.append(f"other reasons (n = {rest})")
    return f"Scans were left out for these reasons: {'; '.join(phrases)}."
