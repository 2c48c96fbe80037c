"""Each command's own table takes the spellings of SCADA files."""

import numpy as np
import pytest

import leakkit
from leakkit.calibration.groups import pipe_groups
from leakkit.cli._options import ReadOptions
from leakkit.cli.montecarlo import _groups
from leakkit.evaluation.battledim_tables import TableReader
from leakkit.localisation.problem import link_prior


def test_repairs(ltown, table, read, write):
    scada = read(table[:30].to_csv(date_format="%d/%m/%Y %H:%M"))
    path = write("Pipe;Date;Time\nP7;12/10/2018;14:00\np8;;\np9;02/11/2018;\n", "repairs.csv")
    found = leakkit.monitor(ltown, scada, repairs=path)
    assert [note for note in found.notes if "repairs.csv" in note] == [
        f"{path}, line 4: there is a date but no time of day, so 00:00 was taken.",
        f"{path}, line 3: left out the repair of p8, which has no time.",
        f"{path}, line 4: the repair of p9 at 2018-11-02T00:00:00 is later than these readings.",
    ]


def test_priors(net3, write):
    path = write("pipe;weight;ulica\n123.0;1,500;Łódź\n0123;0,500;\n60;6;\n", encoding="cp1250")
    prior = link_prior(net3, ["123", "60"], path, encoding="cp1250", decimal=",")
    np.testing.assert_allclose(prior[net3.find("pipe", ["123", "60"])], [0.25, 0.75])


def test_groups_of_pipes_and_of_junctions(net3, write):
    path = write("pipe,material\n123.0,żeliwo\n", encoding="cp1250")
    assert pipe_groups(net3, path, encoding="cp1250")[0]["123"] == "żeliwo"
    with pytest.warns(leakkit.LeakkitWarning, match="no group is given for 35"):
        groups = _groups(str(write("node,zone\n15.0,north\n35,\n")), net3, ReadOptions())
    assert groups.to_dict() == {"15": "north"}


def test_leaks_and_their_flows(ltown, write):
    reader = TableReader(ltown)
    text = "Pipe,Start date,Start time,End date,End time,Diameter\n,,,,,mm\nP7,02/03/2019,04:00,20/03/2019,10:30,20\n"
    with pytest.warns(leakkit.LeakkitWarning, match="row of units"):
        leak = reader.leaks(write(text)).iloc[0]
    assert (leak["pipe"], str(leak["start"]), str(leak["end"])) == ("p7", "2019-03-02 04:00:00", "2019-03-20 10:30:00")
    assert leak["diameter"] == 0.02
    flows = reader.flows(write("Date,Time,P7 (L/s),p8\n2019-03-02,04:00,2,36\n2019-03-02,04:05,3,36\n"))
    assert flows.index.strftime("%d %H:%M").tolist() == ["02 04:00", "02 04:05"]
    np.testing.assert_allclose(flows[["p7", "p8"]], [[0.002, 0.01], [0.003, 0.01]])


def test_tables_take_the_encoding_and_the_decimal_mark_of_the_readings(ltown, table, read, write):
    scada = read(table[:26].to_csv(sep=";", decimal=","), encoding="cp1250", decimal=",")
    path = write("pipe;weight\nŁódź;-1,500\n", "priors.csv", "cp1250")
    with pytest.raises(leakkit.OptionError, match=r"the weight of Łódź .* got -1\.5\.$"):
        leakkit.locate(ltown, scada, prior=path)
    with pytest.raises(leakkit.ScadaError, match="Łódź"):
        leakkit.monitor(ltown, scada, repairs=write("pipe;time\nŁódź;2018-10-12\n", "repairs.csv", "cp1250"))
    with pytest.raises(leakkit.OptionError, match="Łódź"):
        leakkit.calibrate(ltown, scada, groups=write("pipe;group\nŁódź;a\n", "groups.csv", "cp1250"))


def test_a_row_of_the_sensor_table_without_a_name(table, read, write):
    scada = read(table, sensors=write("tag,element,unit\nPT-1,n1,m\n,,bar\n", "sensors.csv"))
    assert any("line 3: left out the row" in note for note in scada.notes)
