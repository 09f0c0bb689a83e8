"""The picture of a cross-validated path."""

import numpy as np
from matplotlib.figure import Figure

from dtrain.data.encoding.schema import Schema
from dtrain.data.text.words import label_text
from dtrain.errors import printable
from dtrain.runs.path import Path
from dtrain.settings.config import Config

_NAMED = 8  # the largest coefficients get a colour and a name


def plot_path(path: Path, config: Config, schema: Schema) -> Figure:
    figure = Figure(figsize=(9, 7), layout="constrained")
    above, below = figure.subplots(2, sharex=True)
    weights, chosen = path.weights, path.chosen(config.cv_rule)
    above.plot(weights, path.means, ".-", color="C0", label=f"mean of {config.folds} folds")
    above.fill_between(
        weights, path.means - path.errors, path.means + path.errors, alpha=0.2, label="one standard error"
    )
    above.set(ylabel=f"held-out {config.loss} loss", xscale="log", xlim=(weights[0], weights[-1]))
    above.set_title(
        f"{config.tuned} = {weights[chosen]:.3g}, with {path.nonzero[chosen]:,} coefficients that are not 0"
    )

    outputs, columns = np.divmod(path.entries, schema.width)
    values = path.coefficients * (np.array(schema.scales)[columns] if schema.scales else 1)
    order = np.lexsort((-abs(values).max(0), -abs(values[chosen])))
    below.plot(weights, values[:, order[_NAMED:]], color="0.8", linewidth=0.8)
    for entry in order[:_NAMED]:
        of_class = f" ({label_text((schema.classes or [])[outputs[entry]])})" if path.first_intercept.size > 1 else ""
        name = printable(schema.name_of(int(columns[entry])) + of_class)[:40].replace("$", r"\$")
        below.plot(weights, values[:, entry], label=f" {name}")  # a legend skips a name that begins with "_"
    below.set(xlabel=f"{config.tuned} weight", ylabel="coefficient" + ", per standard deviation" * bool(schema.scales))
    for axes in above, below:
        axes.axvline(weights[chosen], color="black", linestyle=":", label="chosen" if axes is above else None)
        axes.grid(alpha=0.3)
        axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    return figure
