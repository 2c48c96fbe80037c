import pytest

import leakkit
from leakkit.network.control_settings import with_ordered_settings
from leakkit.network.editing import edited_text
from leakkit.network.loading import from_text

HEAVY = """[RESERVOIRS]
R 80
[JUNCTIONS]
A 0 0
B 0 1
[PIPES]
P R A 100 200 120
[VALVES]
V A B 200 PRV 30
[CONTROLS]
LINK V 24 AT CLOCKTIME 1 AM
[OPTIONS]
Units LPS
Specific Gravity 1.2
"""


@pytest.mark.filterwarnings("ignore::leakkit.LeakkitWarning")
@pytest.mark.parametrize("version", ["2.2", "2.3"])
def test_a_changed_setting_reads_back_whatever_the_specific_gravity(tmp_path, version):
    (tmp_path / "heavy.inp").write_text(HEAVY)
    net = leakkit.load(tmp_path / "heavy.inp", epanet=version)
    (control,) = net.model.controls
    text = with_ordered_settings(edited_text(net), net, {"V": {control.setting: 27.0}})
    assert from_text(text, net.name).model.controls[0].setting == pytest.approx(27.0)
