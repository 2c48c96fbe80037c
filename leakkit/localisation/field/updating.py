"""A method's ranking, brought up to date by the findings."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from leakkit._types import Array
from leakkit.localisation.field.tables import FOUND, Entry
from leakkit.localisation.field.weighing import Evidence, Posterior, mixed_with_prior, sets_mixed_with_prior
from leakkit.localisation.problem import Combinations, Ranking
from leakkit.localisation.rivals import NOTEWORTHY, rival_warning


def entries_during_leak(
    entries: Sequence[Entry], start: pd.Timestamp | None, end: pd.Timestamp | None, notes: list[str]
) -> list[Entry]:
    """The entries that can speak of a leak that ran from `start` to `end`.

    A find is kept even after the end, because it may be written down after the repair.
    """
    kept = []
    for one in entries:
        if one.time is not None and start is not None and one.time < start:
            notes.append(f"{one.place}: left out, as it was made before the leak began.")
        elif one.time is not None and end is not None and one.time > end and one.kind != FOUND:
            notes.append(f"{one.place}: left out, as it was made after the leak ended.")
        else:
            kept.append(one)
    return kept


def with_findings(ranking: Ranking, prior: Array, evidence: Evidence) -> tuple[Ranking, Posterior]:
    """The `ranking` after the findings. `prior` is each link's probability before any readings."""
    assert ranking.probability is not None
    assert ranking.flow is not None
    sets = ranking.combinations and sets_mixed_with_prior(ranking.combinations, prior)
    posterior = evidence.weigh(sets or mixed_with_prior(ranking.probability, ranking.flow, prior))
    order = np.argsort(-posterior.leaks.log_probability, kind="stable")
    new = Combinations(*(values[order] for values in vars(posterior.leaks).values())).ranking(len(prior))
    ranking = replace(ranking, score=new.score, probability=new.probability, flow=new.flow)
    warnings = (*ranking.warnings, *posterior.conflicts.values())
    ranking = replace(ranking, combinations=new.combinations, warnings=warnings)
    if (before := ranking.leak_probability) is None or not 0 < before < 1:
        return ranking, posterior
    # The findings also bear on whether there is a leak at all; equation 18 in docs/methods/field-tests.md.
    after = float(special.expit(special.logit(before) + posterior.log_ratio))
    counts, rivals, rest = ranking.counts, ranking.rivals, (1 - after) / (1 - before)
    if counts is not None:
        counts = counts * np.where(np.arange(len(counts)), after / before, rest)
    if rivals is not None:
        rivals = rivals.assign(probability=rest * rivals["probability"])
        if len(rivals) and rivals["probability"].iloc[0] < NOTEWORTHY:
            ranking = replace(ranking, warnings=tuple(one for one in ranking.warnings if one != rival_warning(rivals)))
    return replace(ranking, leak_probability=after, counts=counts, rivals=rivals), posterior


def findings_table(entries: Sequence[Entry], posterior: Posterior | None) -> pd.DataFrame:
    """See `Location.findings`."""
    believed, conflicts = (posterior.is_believed, posterior.conflicts) if posterior else ({}, {})
    named = {one for some in conflicts for one in some}
    rows = [(one.time, one.kind, one.elements, one.flow, believed.get(one, False), one in named) for one in entries]
    columns = ["time", "kind", "elements", "flow", "is_believed", "is_in_conflict"]
    return pd.DataFrame(rows, pd.Index([one.place for one in entries], name="place"), columns).astype({"flow": float})
