"""The record of settings that an output carries, and users' names in a form that it can hold."""

import json
import re
from typing import Any

from .._detector.warning import warn

RECORD_KEY = "spda"
"""The key, attribute or variable of an output that holds the settings used."""

Record = dict[str, Any]

NOT_IN_XML = r"[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]"


def storable(name: str, forbidden: str = r"[\x00\ud800-\udfff]") -> str:
    """`name` with the `forbidden` characters spelt out. By default they are those that no format holds."""
    spelt = re.sub(forbidden, lambda found: ascii(found[0])[1:-1], name)
    if spelt != name:
        warn(f"the name {name!a} has characters that cannot be stored: spelt out")
    return spelt


def record_text(record: Record) -> str:
    """JSON on one ASCII line. Characters that FITS or XML give a meaning are escaped, so names stay text."""
    return json.dumps(record).translate({ord(mark): f"\\u{ord(mark):04x}" for mark in "'&<>\x7f"})
