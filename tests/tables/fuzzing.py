"""Any bytes give a distribution or a pyscpb error: python -m tests.tables.fuzzing COUNT [SEED]."""

import datetime
import faulthandler
import random
import re
import sys
import tempfile
import warnings
from collections import Counter
from pathlib import Path

import numpy as np

from pyscpb.core.errors import Error
from tests.tables.building import elements, packed, parts_of, saved, scenarios, with_rows, workbook

HANG = 60  # seconds, for files that take a millisecond
TOKENS = [
    *(bytes([byte]) for byte in b",;\t|\"'\r\n .-%$()#<>/=&0019eE\0\x1a\x81\xff"),
    *b"north south demand weight Total Average n/a nan 1e308 1e999 -0 1,234 1.234,5 sep=;".split(),
    *b"99999999999 XFD1048576 2024-01-05 #DIV/0! <f>A1</f> <v/> <c/> <row/> _xD800_ (MW)".split(),
    *(
        b"\xef\xbb\xbf",
        b"\xff\xfe",
        b"PK\x03\x04",
        b"9" * 500,
        "²٣é".encode(),
        b' t="s"',
        b' s="1"',
    ),
]
OPTIONS = [
    *[{}] * 8,
    *({"weights": "weight"}, {"weights": [1, 2, 3]}, {"decimal": ","}, {"delimiter": " "}),
    *({"header": True}, {"header": False}, {"sheet": "Data"}, {"encoding": "utf-16"}),
]


def originals():
    pair, one = elements("north", "south"), elements()
    day = datetime.date(2024, 1, 5)
    rows = [["Sales"], [], ["day", "north", "south", "weight"], [day, 1.5, 2, 1], [day, 3, "4", 2]]
    cells = '<row><c t="s"><v>0</v></c></row><row r="2"><c r="A2"><f>1+1</f><v>2</v></c></row>'
    return [
        (
            b"date,north,south,weight\n2024-01-05,1.5,2,1\n2024-01-06,3,4,2\n2024-01-07,5,9,1\n",
            pair,
        ),
        (b'Sales\r\n\r\n;"North";south\r\na;1.200,5;2\r\nb;3;4\r\nTotal;1.203,5;6\r\n', pair),
        ("north\tsouth\n1\t2\n3\t4\n\nSource: us\n".encode("utf-16"), pair),
        (b"demand\n12,5\n13\n7,25\n", one),
        (b"day,sales,weight\nMon,5,1\nTue,7,3\n", one),
        (b"10 20\n30 45\n50 61\n", pair),
        (b"1,2\n10.5,20\n30,40\n", elements(1, 2)),
        (workbook(Data=[*rows, ["Total", "=SUM(B4:B5)"]], Notes=[["none"]]), pair),
        (with_rows(cells, "<si><t>demand</t></si>"), one),
    ]


def mutated(rng, content):
    for _ in range(rng.choice([1, 1, 2, 3, 8])):
        start = rng.randrange(len(content) + 1)
        end = start + rng.choice([0, 0, 1, 1, 2, 10])
        words = list(re.finditer(rb"[\w.]+", content))
        if words and rng.random() < 0.5:
            start, end = rng.choice(words).span()
        other = rng.randrange(len(content) + 1)
        pieces = [b"", rng.randbytes(1), content[other : other + 30], content[start:end] * 20]
        piece = rng.choice(TOKENS if rng.random() < 0.6 else pieces)
        content = content[:start] + piece + (content[end:] if rng.random() < 0.97 else b"")
    return content


def damaged(rng, content):
    if rng.random() < 0.02:
        return rng.randbytes(rng.randrange(200))
    if not content.startswith(b"PK"):
        return mutated(rng, content)
    parts = parts_of(content)
    if rng.random() < 0.2:
        return mutated(rng, packed(parts))
    read = [name for name in parts if not re.search("docProps|theme|Content", name)]
    name = rng.choice(read + [name for name in read if "sheet1" in name] * 5)
    return packed(parts | {name: mutated(rng, parts[name])})


def run(count, seed):
    """How often each outcome came up. Any other exception is raised, with the file's bytes."""
    rng, outcomes, files = random.Random(seed), Counter(), originals()
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", UserWarning)
        for number in range(count):
            content, targets = rng.choice(files)
            content, options = damaged(rng, content), rng.choice(OPTIONS)
            faulthandler.dump_traceback_later(HANG, exit=True, file=sys.__stderr__)
            try:
                found = scenarios(saved(Path(folder), content), targets, **options)
                assert np.isfinite(list(found)).all() and min(found.values()) > 0
                assert abs(sum(found.values()) - 1) < 1e-9
                outcomes["read"] += 1
            except Error as error:
                str(error).encode()
                outcomes[type(error).__name__] += 1
            except Exception as error:
                error.add_note(f"File {number} of seed {seed}, with {options}: {content[:2000]!r}")
                raise
            finally:
                faulthandler.cancel_dump_traceback_later()
    return outcomes


if __name__ == "__main__":
    print(dict(run(int(sys.argv[1]), int(sys.argv[2]) if sys.argv[2:] else 0)))
