"""Draw the mean return against the mean of the worst years: python frontier.py [frontier.png]"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import emp


def mean_gain(result):
    gain = result.frame("gain")
    return {"mean": (gain["probability"] * gain["value"]).sum()}


table = emp.sweep(Path(__file__).with_name("model.py"), grid={"caution": np.linspace(0, 1, 41)}, columns=mean_gain)
corners = table.round(3).drop_duplicates(["mean", "bad_years"])
print(corners[["caution", "mean", "bad_years", "share[bonds]", "share[shares]", "share[gold]"]].to_string(index=False))

figure = Figure(figsize=(6, 4), layout="constrained")
axes = figure.subplots()
axes.plot(corners["bad_years"], corners["mean"], marker="o")
axes.set(title="Mean-CVaR frontier", xlabel="mean return in the worst 20% of years (%)", ylabel="mean return (%)")
axes.grid(alpha=0.3)
figure.savefig(sys.argv[1] if sys.argv[1:] else "frontier.png", dpi=150)
