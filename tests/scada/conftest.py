import numpy as np
import pandas as pd
import pytest

from leakkit import read_scada


@pytest.fixture
def table():
    """Three days of simulated hourly readings on L-Town, in m and m³/h, with two decimals."""
    times = pd.date_range("2018-10-12", periods=72, freq="h", name="Timestamp")
    rng = np.random.default_rng(0)
    day = np.sin(np.arange(72) * np.pi / 12)
    columns = {
        "n1": 28.5 - 0.3 * day + rng.normal(0, 0.03, 72),
        "n105": 50.3 - 0.4 * day + rng.normal(0, 0.03, 72),
        "n288": 52.6 - 0.5 * day + rng.normal(0, 0.03, 72),
        "T1": 3.0 + 0.6 * np.sin(np.arange(72) / 5),
        "p227": 90 + 40 * day + rng.normal(0, 3, 72),
    }
    return pd.DataFrame(columns, times).round(2)


@pytest.fixture
def expected(table):
    """`table` as the reader must return it."""
    si = table.assign(p227=table["p227"] / 3600)
    si.columns = pd.Index(["pressure:n1", "pressure:n105", "pressure:n288", "level:T1", "flow:p227"], name="sensor")
    si.index = pd.DatetimeIndex(si.index.as_unit("us"), name="time", freq=None)
    return si


@pytest.fixture
def long(table):
    return table.reset_index().melt("Timestamp", var_name="tag", value_name="value")


@pytest.fixture
def write(tmp_path):
    def write(content, name="scada.csv", encoding="utf-8"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
        return path

    return write


@pytest.fixture
def read(write, ltown):
    """Read text, or anything that `read_scada` takes, on L-Town."""

    def read(source, **options):
        return read_scada(write(source) if isinstance(source, str | bytes) else source, ltown, **options)

    return read


@pytest.fixture
def same(expected):
    """Assert that exactly the readings of `table` came through."""

    def same(scada, rtol=1e-9):
        pd.testing.assert_frame_equal(scada.readings, expected, rtol=rtol, atol=0, check_freq=False)

    return same
