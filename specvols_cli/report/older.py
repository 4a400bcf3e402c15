"""Sentences that an earlier release stored in a job, in today's words."""

import re

# Each is narrow enough to leave alone a name that the user gave, which a warning may quote.
_REWORDED = {
    r"\b((?:about|up to|to|is|only|say|of|so) \d+(?:\.\d+)?) A\b(?!\^)": r"\1 Å",
    r"(?<=\d) A\^2": " Å²",
    r"\) A from the box": ") Å from the box",
    r"(?<=\d) degrees per axis": "° per axis",
    r" in particles that did not fit (them|it)": ", when found in one half of the particles and tested in the other",
    r" \([+-][\d.]+ \+- [\d.]+ in log likelihood per particle\)": "",
    r"\bpredict(s?) held-out particles": r"explain\1 the images",
}


def in_todays_words(text: str) -> str:
    for pattern, replacement in _REWORDED.items():
        text = re.sub(pattern, replacement, text)
    return text
