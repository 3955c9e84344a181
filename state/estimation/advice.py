"""Whether the options that a fit was not given would clearly have done better."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..errors import TooLittleData
from ..model.kinds import Model
from ..options import FitOptions
from ..tasks import Tasks
from ..wording import named
from .pipeline import estimate_linear
from .shape.candidates import rival_family
from .shape.search import TIE, ShapeSearch

# The look is a quick one, at about so many rows.
MOST_ROWS, LEAST_TASKS = 5_000, 20
# Clearly better is by this share of the squared error, and by so many standard errors.
LEAST_SHARE, LEAST_EVIDENCE = 0.03, 3.0
# Or as good, when this share of the intervals reaches below 0, where no label is.
MOST_BELOW_ZERO = 0.2

_LABELS = {"binary": "0 or 1", "count": "counts", "positive": "positive amounts"}


def advice(model: Model, tasks: Tasks, options: FitOptions) -> str | None:
    """A sentence for the user, if there is one to say. `model` was fitted to `tasks` with these options."""
    if tasks.times is not None or (options.family and options.curves):
        return None
    sample = tasks.take(tasks.sample(MOST_ROWS, np.random.default_rng(options.seed), LEAST_TASKS))
    search = ShapeSearch(sample, replace(options, curves=options.curves or "auto"), None, estimate_linear)
    rivals = []
    if options.curves is None:
        rivals.append(("curves", "The labels bend with the features", search.with_shared_terms(model).model))
    if options.family is None and (family := rival_family(sample)):
        with suppress(TooLittleData):
            found = search.calibrated(search.draft(family, rough=True).model)
            rivals.append(("family", f"The labels are {_LABELS[family.name]}", found))
    leads = [(search.trial.lead(rival, model), option, cause) for option, cause, rival in rivals]
    flags = " ".join(named(option, "auto") for option in ("family", "curves") if not getattr(options, option))
    for lead, _, cause in sorted(leads, key=lambda found: -found[0].share):
        if lead.share > LEAST_SHARE and lead.evidence > LEAST_EVIDENCE:
            cut = 1 - np.sqrt(max(1 - lead.share, 0.01))
            return f"{cause}: {flags} would cut the error by about {cut:.0%}."
    for lead, option, cause in leads:
        if option == "family" and lead.evidence > -TIE and search.trial.below_zero(model) > MOST_BELOW_ZERO:
            return f"{cause}, but many intervals reach below 0: {flags} would keep them in range."
    return None
