"""Seeded mutations of small instances: each must give a working problem or one of our errors."""

import random
import re
import tempfile
import warnings
from collections import Counter
from pathlib import Path

import numpy as np

from pyscpb.core.errors import Error
from pyscpb.multistage.graph.building import policy_graph_of
from pyscpb.readers.smps.lines import KEYWORDS
from pyscpb.reformulation.problem import Horizon
from tests.readers.smps import samples

RICH_CORE = (
    samples.core_with(
        "RANGES\n    RNG       DEMAND    20\nBOUNDS\n UP BND       SELL      9\n"
        " LO BND       SELL      1\n UI BND       ORDER     9"
    )
    .replace("ROWS\n", "OBJSENSE\n    MAX\nOBJNAME COST\nROWS\n N  SPARE\n")
    .replace("    ORDER     COST", "    M         'MARKER'  'INTORG'\n    ORDER     COST")
    .replace("    SELL      COST", "    M         'MARKER'  'INTEND'\n    SELL      COST")
)
STOCHS = (
    samples.STOCH,
    samples.stoch_of(
        *("INDEP NORMAL", "RHS DEMAND 5 LATER 4", "INDEP UNIFORM", "RNG DEMAND 1 3"),
        *("INDEP GAMMA MULTIPLY", "SELL COST 2 3", "INDEP BETA ADD", "ORDER STOCK 2 5"),
        *("INDEP LOGNORM", "UP BND SELL 1 LATER 0.25"),
    ),
    samples.stoch_of(
        *("BLOCKS DISCRETE", "BL B LATER 0.5", "RHS DEMAND 4 STOCK 1", "FX BND SELL 2"),
        *("BL B LATER 0.5", "ORDER COST 2", "INDEP DISCRETE ADD", "RHS COST 1 1"),
    ),
    samples.stoch_of(
        *("SCENARIOS DISCRETE", "SC A 'ROOT' 0.5 NOW", "RHS DEMAND 4 BUDGET 9"),
        *("SC B A 0.5 LATER", "ORDER DEMAND 2", "SC C B 0 LATER", "LO BND SELL 2"),
    ),
)
SPACED = [t.replace("DEMAND", "D MAND") for t in (samples.CORE, samples.TIME, samples.STOCH)]
NUMBERS = b"0 -0 1 -1 .5 -7 1e30 -1e30 1e19 -1e19 1e-19 1e-320 1e999 nan inf 1D2 40".split()
WORDS = [
    *(word.encode() for word in sorted(KEYWORDS)),
    *sorted({word.encode() for text in (RICH_CORE, *STOCHS) for word in text.split()}),
    *(b"E", b"G", b"FR", b"MI", b"PL", b"BV", b"LI", b"\xff", b"\x00", b"\xc2\xa0", b"*", b""),
    *(b"$", b"$X", b"*X"),
]


def mutate(rng, data):
    lines = data.splitlines(keepends=True) or [b""]
    i, j = rng.randrange(len(lines)), rng.randrange(len(lines))
    pieces, at = re.split(rb"(\s+)", lines[i]), rng.randrange(len(data) + 1)
    k = rng.randrange(0, len(pieces), 2)
    match rng.randrange(12):
        case 0:
            del lines[i]
        case 1:
            lines.insert(j, lines[i])
        case 2:
            lines[i], lines[j] = lines[j], lines[i]
        case 3:
            lines[i] = rng.choice([b"", b"  ", b"\t"]) + lines[i].lstrip()
        case 4:
            return data[:at] + rng.randbytes(rng.randrange(4)) + data[at + rng.randrange(4) :]
        case 5:
            return rng.choice([data[:at], data[at:], rng.randbytes(at)])
        case 6 | 7:
            pieces[k] = rng.choice(WORDS) + rng.choice([b"", b"", b" " + pieces[k]])
            lines[i] = b"".join(pieces)
        case 8:
            return re.sub(rb"(?m)^ [LGEN] ", lambda _: b" %c " % rng.choice(b"LGEN"), data)
        case _:
            lines[i] = re.sub(rb"(?<= )-?[\d.]+", lambda _: rng.choice(NUMBERS), lines[i], count=k)
    return b"".join(lines)


def check(problem):
    if isinstance(problem, Horizon):
        problem = policy_graph_of(problem).problem
    scenarios = problem.sampler.draw(np.random.default_rng(0), 4)
    assert len(set(problem.sampler.names)) == problem.sampler.size
    for stage, labels in (
        (problem.first, problem.first_labels),
        (problem.second, problem.second_labels),
    ):
        features = scenarios[0] if stage is problem.second else np.zeros(0)
        assert (len(labels.rows), len(labels.variables)) == (stage.rows, stage.variables)
        matrix = stage.matrix.at(features, (stage.rows, stage.columns))
        assert np.isfinite([*matrix.data, *stage.cost.at(features)]).all()
        assert np.isfinite(stage.constant.at(features)).all()
        for low, high in ((stage.lower, stage.upper), (stage.row_lower, stage.row_upper)):
            assert (low.at(features) < np.inf).all() and (high.at(features) > -np.inf).all()


def run(count, seed):
    """How many of `count` mutants were read, and how many refused. Anything else raises."""
    rng, tally = random.Random(seed), Counter()
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", UserWarning)
        for _ in range(count):
            choices = (samples.CORE, RICH_CORE), (samples.TIME, samples.EXPLICIT_TIME), STOCHS
            texts = SPACED if rng.random() < 0.1 else [rng.choice(each) for each in choices]
            files = [text.encode() for text in texts]
            for _ in range(rng.choice([1, 1, 2, 4])):
                which = rng.choice([0, 0, 1, 2, 2])
                files[which] = mutate(rng, files[which])
            try:
                check(samples.read(Path(folder), *files))
                tally["read"] += 1
            except Error:
                tally["refused"] += 1
            except Exception as error:
                error.add_note("\n".join(file.decode("latin-1") for file in files))
                raise
    return tally
