import pytest
from hypothesis import given
from hypothesis import strategies as st

from dataprovider import clock
from dataprovider.formats.dates_in_names import Ambiguous, period_in

PERIODS = {
    "sst_20240601.nc": "2024-06-01",
    "sst_2024-06-01.nc": "2024-06-01",
    "log 2024.06.01 at 14.30.05.txt": "2024-06-01T14:30:05Z",
    "wrfout_d01_2024-06-01_06:00:00": "2024-06-01T06:00:00Z",
    "cam_2024-06-01T14-30+0200.jpg": "2024-06-01T12:30:00Z",
    "model_20240601_06z.grb": "2024-06-01T06:00:00Z",
    "model_20240601T06.grb": "2024-06-01T06:00:00Z",
    "obs2024060106.dat": "2024-06-01T06:00:00Z",
    "obs.202406010630.dat": "2024-06-01T06:30:00Z",
    "clip_20240601_063005123.mp4": "2024-06-01T06:30:05Z",
    "scan_01JUN2024_0630.h5": "2024-06-01T06:30:00Z",
    "notes June 1, 2024.txt": "2024-06-01",
    "notes_25-06-2024.txt": "2024-06-25",
    "tile.A2024153.h18v04.061.2024155031122.hdf": "2024-06-01",
    "XX.STA..BHZ.D.2024.153": "2024-06-01",
    "abcd1530.24o.gz": "2024-06-01",
    "ABCD00XXX_R_20241530600_01H_30S_MO.rnx": "2024-06-01T06:00:00Z/2024-06-01T06:59:59Z",
    "pass.20240601-S233000-E010203.h5": "2024-06-01T23:30:00Z/2024-06-02T01:02:03Z",
    "x_s20241531200204_e20241531209512_c20241531210000.nc": "2024-06-01T12:00:20Z/2024-06-01T12:09:51Z",
    "x_20240603T000000_20240604T000000_20240609T101010": "2024-06-03T00:00:00Z/2024-06-04T00:00:00Z",
    "made_20240609101010_G_20240601000000_20240601010000.nc": "2024-06-01T00:00:00Z/2024-06-01T01:00:00Z",
    "scene_20240601_20240609_02_T1.tif": "2024-06-01",
    "pair_20240601_20240613.tif": "2024-06-01/2024-06-13",
    "mean_20240601_20240630_v2.nc": "2024-06-01/2024-06-30",
    "run_2024-06-01_2024-06-13.csv": "2024-06-01/2024-06-13",
    "run_2024-06-01_to_2024-06-13.csv": "2024-06-01/2024-06-13",
    "chl20241532024182.nc": "2024-06-01/2024-06-30",
    "gravity_2024153-2024182_b.txt": "2024-06-01/2024-06-30",
    "level_20200101_20210726.nc": "2020-01-01",
    "ozone_2024d153.he5": "2024-06-01",
    "data_2024-6-1.csv": "2024-06-01",
    "tas_200601-210012.nc": "2006-01/2100-12",
    "mean.202406.nc": "2024-06",
    "mean_2024-06_c20240715.nc": "2024-06",
    "rain_Jun2024.csv": "2024-06",
    "rain_2024.csv": "2024",
    "rain_2019_v20200101.csv": "2019",
    "normals_1991-2020.nc": "1991/2020",
    "anomaly_1991-2020_20240601.nc": "2024-06-01",
    "2024/06/01/data.csv": "2024-06-01",
    "2024/06/01.csv": "2024-06-01",
    "2024/153/data.csv": "2024-06-01",
    "2024/202406/20240601/a.csv": "2024-06-01",
    "made_20250101/sst_20240601.nc": "2024-06-01",
    "2024/summer.csv": "2024",
    **dict.fromkeys(
        (
            *(
                "float_1901234.nc",
                "IMG_2014.jpg",
                "DSCN2014.jpg",
                "table_v2014.0.nc",
                "v20240601.txt",
            ),
            *(
                "depth_0-2000.nc",
                "depth_1900-2000.nc",
                "a_20241301.nc",
                "b_00000000.cdf",
                "orbit_039156",
            ),
            *("photo-2000-wide.jpg", "wide_1920x1080.png", "1717243200.json", "summary_2000m.txt"),
        )
    ),
}


@pytest.mark.parametrize(("name", "period"), PERIODS.items())
def test_the_period_that_a_name_states(name, period):
    reading = period_in(name)
    assert (reading and "/".join(filter(None, reading[:2]))) == period


@pytest.mark.parametrize(
    "name",
    [
        "a_01-02-2024.csv",
        "a_01022024.csv",
        "a_201203.nc",
        "sound.190612120000.wav",
        "scene_00305192005181928_20150509120000.hdf",
        "a_20240609_b_20240601",
        "x_s20191021201203",
    ],
)
def test_a_name_with_two_readings_gives_neither(name):
    with pytest.raises(Ambiguous):
        period_in(name)


@given(
    st.lists(st.sampled_from([*"0123456789_-./TSEz+:m", "2024", "06", "12", "Jun"]), max_size=25)
)
def test_any_name_gives_a_period_in_order_or_none(parts):
    try:
        reading = period_in("".join(parts))
    except Ambiguous:
        return
    if reading:
        assert (
            clock.parse_period(reading.start)[0]
            <= clock.parse_period(reading.end or reading.start)[1]
        )
