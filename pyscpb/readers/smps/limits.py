"""What an instance may hold. One that reaches all limits at once is read in about 1.6 GB."""

FILE_BYTES = 500_000_000
LINE_CHARACTERS = 100_000
NAME_CHARACTERS = 255  # the most that other MPS readers accept
NAMES = 1_000_000  # rows and columns together
ENTRIES = 5_000_000
RANDOM_VALUES = 200_000
CONTINUOUS_VALUES = 20_000  # each is a SciPy object of some kilobytes
OUTCOMES = 1_000_000
TABLE_CELLS = 20_000_000  # outcomes times their values, which inheritance lets a short file claim
