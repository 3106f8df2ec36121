"""Small instances. The shop orders at 1, sells up to its demand at 3, and may order at most 10."""

from pyscpb.readers.smps.reader import read_problem

CORE = """\
NAME          SHOP
ROWS
 N  COST
 L  BUDGET
 L  STOCK
 L  DEMAND
COLUMNS
    ORDER     COST      1              BUDGET    1
    ORDER     STOCK     -1
    SELL      COST      -3             STOCK     1
    SELL      DEMAND    1
RHS
    RHS       BUDGET    10             DEMAND    5
ENDATA
"""
TIME = """\
TIME          SHOP
PERIODS
    ORDER     BUDGET                   NOW
    SELL      STOCK                    LATER
ENDATA
"""
EXPLICIT_TIME = """\
TIME          SHOP
PERIODS       EXPLICIT
    NOW
    LATER
ROWS
    BUDGET    NOW
    STOCK     LATER
    DEMAND    LATER
COLUMNS
    ORDER     NOW
    SELL      LATER
ENDATA
"""
STOCH = """\
STOCH         SHOP
INDEP         DISCRETE
    RHS       DEMAND    4              LATER     0.5
    RHS       DEMAND    8              LATER     0.5
ENDATA
"""
OPTIMUM = 8 - 3 * (4 + 8) / 2


def core_with(sections):
    return CORE.replace("ENDATA", f"{sections}\nENDATA")


def stoch_of(*lines):
    """Headers as they are, and other lines indented."""
    headers = ("INDEP", "BLOCKS", "SCENARIOS")
    body = "".join(f"{line}\n" if line.startswith(headers) else f" {line}\n" for line in lines)
    return f"STOCH\n{body}ENDATA\n"


def write(folder, core=CORE, time=TIME, stoch=STOCH, stem="shop"):
    for suffix, content in (("cor", core), ("tim", time), ("sto", stoch)):
        data = content if isinstance(content, bytes) else content.encode()
        (folder / f"{stem}.{suffix}").write_bytes(data)
    return folder


def read(folder, core=CORE, time=TIME, stoch=STOCH):
    return read_problem(write(folder, core, time, stoch))
