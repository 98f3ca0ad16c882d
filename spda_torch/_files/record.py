"""The record of settings that an output carries."""

import json
from typing import Any

RECORD_KEY = "spda"
"""The key, attribute or variable of an output that holds the settings used."""

Record = dict[str, Any]


def record_text(record: Record) -> str:
    """JSON on one ASCII line. Characters that FITS or XML give a meaning are escaped, so names stay text."""
    return json.dumps(record).translate({ord(mark): f"\\u{ord(mark):04x}" for mark in "'&<>\x7f"})
