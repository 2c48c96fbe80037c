import pandas as pd
import pytest

from tests.detection.hourly import hourly
from tests.detection.published.experiment.test_result import VERSION_1


def test_simulate_store_and_judge_again(cli):
    sizes = ["--no-leak", 3, "--per-site", 2, "--nights", 1, "--realisations", 3, "--site", "109", "--hours", "0-8"]
    first = cli("experiment", "Net3", *sizes, "--leak-lps", 60, "--out", "a", "--json").json
    assert (first["leak_scenarios"], first["no_leak_scenarios"], first["mean_leak_lps"]) == (2, 3, pytest.approx(60))
    assert cli("experiment", "a/experiment.npz", "--json").json["schedules"] == first["schedules"]
    again = cli("experiment", "a/experiment.npz", "--sensor", "109,205", "--significance", 0.1, "--out", "b")
    assert "2 sensors at level 0.1" in again.out
    assert pd.read_csv("b/schedules.csv")["pairs"].tolist() == [8]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([VERSION_1, "--nights", 3], "--nights is fixed"),
        ([VERSION_1, "--leak-lps", 3], "--leak-lps is fixed"),
        ([VERSION_1, "--hours", "night"], "as 1-6"),
        (["none.npz"], "no such file"),
        (["Net3", "--leak-lps", 1, "--coefficient-lps", 1], "not both"),
    ],
)
def test_bad_input(cli, arguments, message):
    outcome = cli("experiment", *arguments)
    assert outcome.code == 2
    assert message in outcome.err


def test_detect_by_sign_and_threshold(cli, net3):
    table = hourly(net3, 2, cv=0.1)
    table["pressure:141"] -= 5
    table.rename(columns=lambda name: name.replace(":", "_lps:" if "flow" in name else "_m:")).mul(
        [1e3 if "flow" in name else 1 for name in table]
    ).to_csv("scada.csv", index_label="time")
    sign = ["detect", "Net3", "scada.csv", "--method", "sign", "--nights", 2, "--realisations", 9, "--hours", "0-6"]
    found = cli(*sign, "--json").json
    assert [(one["start"], one["detected"], one["flow_lps"]) for one in found["events"]] == [
        (None, "2024-01-02T06:00:00", None)
    ]
    assert found["by_sensor"][1]["p_value"] == pytest.approx(2.0 ** -found["by_sensor"][1]["pairs"])
    assert "The latest test:" in cli(*sign).out
    threshold = cli("detect", "Net3", "scada.csv", "--method", "threshold", "--leak-lps", 5, "--out", "out")
    assert "threshold_m" in threshold.out
    assert "The test is one-sided" in threshold.err
    both = cli("detect", "Net3", "scada.csv", "--method", "threshold", "--two-sided", "--json").json
    assert any("The test is two-sided" in note for note in both["notes"])
    assert "belongs to --method threshold" in cli("detect", "Net3", "scada.csv", "--two-sided").err
    assert "belongs to --method sign" in cli("detect", "Net3", "scada.csv", "--nights", 2).err
