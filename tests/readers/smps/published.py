"""The optima published with the finite instances."""

import pyscpb

EXACT = 1e-7
FIELDS = ("core", "time", "stoch", "value", "tolerance")
# Where the published value keeps probabilities that do not sum to 1, their miss is the tolerance.
OPTIMA = [
    ("fxm", "fxm-2", "fxm-2-6", 18_417.0656, 2e-5),
    ("fxm", "fxm-2", "fxm-2-16", 18_416.7590, EXACT),
    ("fxm", "fxm-2", "fxmev", 18_416.759028, EXACT),  # Netlib's SCFXM1
    ("pltexpa-2", "pltexpa-2", "pltexpa-2-6", -9.479354, EXACT),
    ("pltexpa-2", "pltexpa-2", "pltexpa-2-16", -9.663308, 2e-4),
    ("stormg2", "stormg2", "stormg2-27", 15_508_982.3055, EXACT),
    ("stormg2", "stormg2", "stormg2-1000", 15_802_589.698, EXACT),
    ("chem", "chem", "chem", -13_009.166667, EXACT),
    ("lands", "lands", "lands", 381.853333, EXACT),
    ("lands", "lands", "lands-blocks", 381.853333, EXACT),
    ("airl", "airl", "airl-first", 249_101.672072, EXACT),
    ("airl", "airl", "airl-second", 269_665.498390, EXACT),
    ("env", "env", "env-aggr", 20_478.698994, EXACT),
    ("env-diss", "env", "env-aggr", 15_963.929095, EXACT),
    ("env", "env", "env-1200", 22_428.908233, EXACT),
    ("bl42", "bl42", "bl42", 30.94, EXACT),
    ("bl51", "bl51", "bl51", 1.0, EXACT),
]

# SIPLIB's optima (Ahmed and others).
INTEGER_OPTIMA = {
    "sslp_5_25-50": -121.60,
    "sslp_15_45-5": -262.40,
    "sslp_10_50-50": -364.640,
    "sslp_10_50-500": -349.136,
    "dcap233-200": 1834.5654,
    "sizes-3": 224_433.73,
    "sizes-10": 224_564.3,
}


def integer_files(smps, name):
    stem = "sizes" if name.startswith("sizes") else name
    return [smps / "integer" / file for file in (f"{stem}.cor", f"{stem}.tim", f"{name}.sto")]


def integer_program(smps, name):
    return pyscpb.read_smps(*integer_files(smps, name))
