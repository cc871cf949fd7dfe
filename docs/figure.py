"""Draw the README's picture: `python docs/figure.py`."""

from pathlib import Path

import matplotlib.pyplot as plt

import ife

data = ife.datasets.load_democracy()
model = ife.IFE.from_formula("y ~ D + L(y,1:4) | country + year | factors(1)", data)
figure, ax = plt.subplots(figsize=(6.4, 2.4), layout="constrained")
model.fit(procedure="robust").plot_impulse_response("D", 30, ax=ax)
ax.set(xlabel="Years since democratisation", ylabel="100 × log GDP", title="")
figure.savefig(Path(__file__).parent / "pages" / "democracy.png", dpi=100)
