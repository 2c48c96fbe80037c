"""Every network that the wntr and epyt packages hold, against plain EPANET on the untouched file."""

import contextlib

import numpy as np
import pytest

from leakkit import LeakkitError, load, run, solve
from tests.plain import PACKAGED, Refused, epanet


@pytest.mark.filterwarnings("ignore::leakkit.LeakkitWarning")
@pytest.mark.parametrize("name", PACKAGED)
def test_heads_are_epanets(name):
    path = PACKAGED[name]
    # Some reach no tight accuracy, and with some the file's own is too loose to tell.
    references = []
    for accuracy in (1e-6, None):
        with contextlib.suppress(Refused):
            references.append(epanet(path, accuracy=accuracy).head.to_numpy()[0])
    if not references:
        with pytest.raises(LeakkitError, match=r"line \d+"):
            load(path)
        return
    net = load(path)
    ours = solve(net).head.to_numpy()
    fed = ~np.isnan(ours)
    assert any(np.allclose(ours[fed], theirs[fed], rtol=1e-6, atol=2e-3) for theirs in references)
    duration = min(net.model.times.duration, 86400)
    if duration and len(net.node_ids) < 130:
        ours, theirs = run(net, duration).head.to_numpy(), epanet(path, duration, 1e-6).head.to_numpy()
        np.testing.assert_allclose(ours, np.where(np.isnan(ours), np.nan, theirs[: len(ours)]), rtol=1e-6, atol=2e-3)
