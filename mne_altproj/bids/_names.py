"""The names of files and conditions, the same in every subject."""

import hashlib
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Sequence

# A label keeps this many of a name's letters, and of its hash's digits.
N_LETTERS = 32
N_DIGITS = 10
# The column of each entity of a file name. "ana" is ours.
ENTITIES = {
    "sub": "participant_id",
    "ses": "session_id",
    "task": "task",
    "acq": "acquisition",
    "rec": "reconstruction",
    "run": "run",
    "proc": "processing",
    "recording": "recording",
    "space": "space_id",
    "ana": "analysis",
}
# The pipeline's averages of blinks and heartbeats are "proc-ica+eog" and the like.
ARTEFACT = re.compile(r"(^|\+)(eog|ecg)(\+|$)", re.IGNORECASE)
# One operand of a contrast as MNE names it: a sign, a weight and a condition. That is
# a known kind of trial, or a group in brackets, or whatever comes before the next sign.
TERM = (
    r"(?s)((?:^-? ?| [+-] )(?:\d+\.\d{3} \xd7 )?)"
    r"(%s\((?:[^()]|\([^()]*\))*\)|\(.*?\)|.*?)(?= [+-] |\Z)"
)
# The share of one kind of trial in a grouped condition, and the most that MNE's
# rounding takes from it.
SHARE = re.compile(r"(?:^| \+ )([01]\.\d{2,3}) \xd7 ")
ROUNDING = 0.00501

Terms = list[tuple[str, frozenset[str]]]


def entities_of(stem: str) -> dict[str, str]:
    """Return the key-value pairs of a BIDS file name."""
    pairs = (part.partition("-") for part in stem.split("_"))
    return {key: value for key, dash, value in pairs if dash}


def columns_of(stem: str) -> dict[str, str]:
    """Return the columns that tell a recording from every other."""
    entities = entities_of(stem)
    columns = {
        column: f"{key}-{entities[key]}" if key in ("sub", "ses") else entities[key]
        for key, column in ENTITIES.items()
        if key in entities
    }
    others = [f"{k}-{value}" for k, value in entities.items() if k not in ENTITIES]
    return columns | ({"other_entities": "_".join(others)} if others else {})


def is_artefact(stem: str) -> bool:
    """Return whether a file holds the average of an artefact, and no condition."""
    return bool(ARTEFACT.search(entities_of(stem).get("proc", "")))


def decoded(text: str) -> str:
    """Undo FIF's escapes of characters outside Latin-1."""

    def character(match: re.Match[str]) -> str:
        code = int(match[1])
        is_escape = 0xFF < code <= 0x10FFFF and not 0xD800 <= code <= 0xDFFF
        return chr(code) if is_escape else match[0]

    return unicodedata.normalize("NFC", re.sub(r"&#(\d{3,7});", character, text))


def name_conditions(
    comments: Sequence[str], peers: Iterable[Sequence[str]] = ()
) -> list[str]:
    """Name a file's averages without the subject's own trial counts.

    A group is named by the tags that its members share, or else by all of them.
    ``peers`` are the comments of other subjects' files. As in the pipeline, they
    match by position, and name a group of which this subject lacks a member.
    """
    files = [
        list(map(decoded, x)) for x in (comments, *peers) if len(x) == len(comments)
    ]
    known = {
        name
        for x in files
        for text in x
        for _, members in _terms(text)
        for name in members
        if len(members) > 1
    }
    parsed, *others = ([_terms(text, known) for text in x] for x in files)
    for theirs in others:
        if all(map(_comparable, parsed, theirs)):
            parsed = list(map(_union, parsed, theirs))
    short = [_joined(terms, short=True) for terms in parsed]
    names: list[str] = []
    for name, terms in zip(short, parsed, strict=True):
        base = name if short.count(name) == 1 else _joined(terms, short=False)
        name = base
        n = 1
        while name in names:
            n += 1
            name = f"{base} ({n})"
        names.append(name)
    return names


def _terms(comment: str, known: Collection[str] = ()) -> Terms:
    members = _members(comment)
    if members:
        return [("", members)]
    kinds = "".join(f"{re.escape(x)}|" for x in sorted(known, key=len, reverse=True))
    terms = []
    for lead, body in re.findall(TERM % kinds, comment):
        inner = body[1:-1] if body[:1] == "(" else ""
        alone = inner if inner and inner in known else body
        terms.append((lead, _members(inner) or frozenset([alone])))
    return terms


def _members(text: str) -> frozenset[str]:
    """Return the kinds of trial in a grouped condition; none for any other text."""
    before, *parts = SHARE.split(text)
    shares = parts[::2]
    members = parts[1::2]
    is_whole = abs(sum(map(float, shares)) - 1) <= ROUNDING * len(shares)
    # MNE gives the shares of trials two decimals, and the weights of a contrast three.
    is_flat = all(len(share) == len("0.50") for share in shares) or not any(
        "\xd7" in name or " - " in name for name in members
    )
    is_group = not before and len(members) > 1 and is_whole and is_flat
    return frozenset(members if is_group else ())


def _comparable(ours: Terms, theirs: Terms) -> bool:
    return len(ours) == len(theirs) and all(
        a[0] == b[0] and a[1] & b[1] for a, b in zip(ours, theirs, strict=True)
    )


def _union(ours: Terms, theirs: Terms) -> Terms:
    return [(a[0], a[1] | b[1]) for a, b in zip(ours, theirs, strict=True)]


def _joined(terms: Terms, *, short: bool) -> str:
    text = ""
    for lead, members in terms:
        first, *others = sorted(members)
        tags = [t for t in first.split("/") if all(t in x.split("/") for x in others)]
        if short and tags:
            text += lead + "/".join(tags)
        else:
            listed = " + ".join([first, *others])
            text += lead + (f"({listed})" if others and len(terms) > 1 else listed)
    return text


def labels_of(conditions: Sequence[str]) -> list[str]:
    """Give each condition a BIDS label, distinct even where case is ignored."""
    seen: Counter[str] = Counter()
    labels = []
    for name in conditions:
        seen[name] += 1
        if re.fullmatch(f"[a-z0-9]{{1,{N_LETTERS}}}", name) and seen[name] == 1:
            labels.append(name)
            continue
        letters = re.sub("[^A-Za-z0-9]", "", unicodedata.normalize("NFKD", name))
        digest = hashlib.sha256(f"{seen[name]}:{name}".encode()).hexdigest()
        labels.append(letters[:N_LETTERS] + digest[:N_DIGITS])
    if len({label.lower() for label in labels}) < len(labels):
        raise ValueError("Two conditions would share a file name. Rename one.")
    return labels
