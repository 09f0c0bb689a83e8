"""From settings and data to a problem, its pooled optimum, and a fit that the loop can run."""

import sys

from dtrain.answers import model

sys.modules[f"{__name__}.model"] = model  # where stored pickles look for `Model`
