"""The picture of docs/history.md: python -m tests.statistics.history_picture"""

import numpy as np
from matplotlib.figure import Figure

from tests.statistics.histories import PROBLEMS, QUIET
from tests.support import ROOT

COUNT = 20

if __name__ == "__main__":
    known, places = PROBLEMS["capacities"], np.arange(1, COUNT + 1)
    results = [known.program(seed).solve(**QUIET) for seed in range(COUNT)]
    mean, low, high = (
        100 * np.array([(e.mean, e.low, e.high) for e in map(known.estimate, results)]).T
    )
    figure = Figure(figsize=(8, 3.6), layout="constrained")
    axes = figure.subplots()
    axes.axhline(95, color="#b3261e", label="On the history")
    axes.errorbar(
        places, mean, [mean - low, high - mean], fmt="_", label="On new data, as reported"
    )
    axes.plot(places, [100 * known.truth(each) for each in results], "ko", label="The truth")
    axes.set(xlabel="History of 40 rows", ylabel="Chance that the plan holds (%)")
    axes.set(ylim=(0, 100), xticks=places)
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    figure.savefig(ROOT / "docs" / "history.png", dpi=110)
