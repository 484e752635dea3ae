"""Electrodes' names, as amplifiers and people spell them."""

import re
from collections import Counter
from collections.abc import Collection, Iterable


def spelling(name: str) -> str:
    """Return what is left of "EEG FP1-Ref", "RDA_Fp1" or "Fp1." to match it by."""
    plain = re.sub(r"-(ref|le|ar|avg)$|[. ]+$", "", name.strip().lower())
    return re.sub(r"^.*[ _:](?=[a-z])|^\d-(?=[a-z])| ", "", plain)


def halves(name: str) -> list[tuple[str, str]]:
    """Return each way in which a name could be "anode-cathode"."""
    cuts = [hyphen.start() for hyphen in re.finditer("-", name)]
    return [(name[:i].strip(), name[i + 1 :].strip()) for i in cuts]


def find_contacts(
    channels: Collection[str], known: Iterable[str]
) -> dict[str, dict[str, str]]:
    """Match channels to known names. Those that match none are left out.

    Each channel gets its one contact, or a pair's two, as a dict from the channel's own
    spelling to the known name.
    """
    known = set(known)
    counts = Counter(map(spelling, known))
    spelled = {spelling(name): name for name in known if counts[spelling(name)] == 1}
    wanted = Counter(map(spelling, channels))

    def find(name: str) -> str | None:
        if name in known:
            return name
        return spelled.get(spelling(name)) if wanted[spelling(name)] < 2 else None

    found = {}
    for channel in channels:
        for parts in [(channel,), *halves(channel)]:
            contacts = {part: match for part in parts if (match := find(part))}
            if len(contacts) == len(parts):
                found[channel] = contacts
                break
    return found
