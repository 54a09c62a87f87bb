import pytest

from rhopnn.diagnostics.power import meter_for
from rhopnn.diagnostics.timing import metered, summary

MONITOR = "sys/bus/i2c/drivers/ina3221/1-0040/hwmon/hwmon3"


@pytest.mark.parametrize(
    ("rails", "watts"),
    [
        (["VDD_IN", "VDD_CPU_GPU_CV", "VDD_SOC"], 5.0),
        (["VDD_GPU_SOC", "VDD_CPU_CV", "VIN_SYS_5V0"], 30.0),
        (["VDD_GPU", "VDD_CPU_SOC_MSS", "VIN_SYS_5V0"], 30.0),
        (["OTHER"], None),
    ],
)
def test_a_jetsons_rails_are_not_counted_twice(tmp_path, monkeypatch, rails, watts):
    files = {
        "etc/nv_tegra_release": "# R36",
        "var/lib/nvpmodel/status": "pmode:0002 fmode:quiet",
        "etc/nvpmodel.conf": "< POWER_MODEL ID=0 NAME=MAXN >\n< POWER_MODEL ID=2 NAME=30W >",
    }
    for n, rail in enumerate(rails, 1):
        values = {f"in{n}_label": rail, f"in{n}_input": 5000, f"curr{n}_input": 1000 * n}
        files |= {f"{MONITOR}/{name}": f"{value}\n" for name, value in values.items()}
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr("rhopnn_runtime.system.ROOT", tmp_path)
    with metered(meter := meter_for("cuda")) as found:
        pass
    assert (meter.mode, found["watts"]) == ("30W", watts)


@pytest.mark.parametrize(("count", "given"), [(2, 0), (19, 1), (99, 2), (100, 3)])
def test_a_percentile_needs_enough_samples(count, given):
    found = summary([1.0] * count)
    assert [found[f"p{rank}_ms"] for rank in (50, 95, 99)] == [1.0] * given + [None] * (3 - given)
