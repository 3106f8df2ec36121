"""What takes long to find and does not depend on the machine. Delete an entry of known.json to
have it found again."""

import json
from pathlib import Path

FILE = Path(__file__).with_name("known.json")


def remembered(kind, name, find, plan):
    if plan.quick:
        return find()
    if name not in _read().get(kind, {}):
        found, known = find(), _read()
        known.setdefault(kind, {})[name] = found
        FILE.write_text(json.dumps(known, indent=1) + "\n")
    return _read()[kind][name]


def _read():
    return json.loads(FILE.read_text()) if FILE.exists() else {}
