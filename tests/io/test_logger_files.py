"""Readings in the layouts of loggers and PIV systems, from workbooks and from DataFrames."""

import datetime
import tracemalloc

import numpy as np
import pytest

from jaxdd import inverse
from jaxdd.inverse import read_observations

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

A, B = (0.2, 0.4), (0.7, 0.1)
NAN = np.nan
PROBE = {"T1": ("temperature", A)}

HOBO = """\ufeff"Plot Title: sand box"
"#","Date Time, GMT-05:00","Temp, °C (LGR S/N: 71, LBL: up)","Temp, °C (LGR S/N: 71, LBL: down)",\
"Coupler Attached (LGR S/N: 71)","End Of File (LGR S/N: 71)"
1,06/30/23 11:30:00 PM,18.236,17.950,,
2,07/01/23 12:00:00 AM,18.331,17.855
3,07/01/23 12:30:00 PM,18.426,,,
4,07/01/23 01:00:07 PM,,,Logged,Logged
""".replace("\n", "\r\n")
HOBO_PROBES = {
    f"Temp, °C (LGR S/N: 71, LBL: {name})": ("temperature", at) for name, at in [("up", A), ("down", B)]
}
TOA5 = """"TOA5","Flume","CR1000X","881","CR1000X.Std.06.00","CPU:flume.CR1X","4410","Minute"
"TIMESTAMP","RECORD","BattV_Min","TC_Avg(1)","TC_Avg(2)","TC_TMx(1)","Plate_Avg"
"TS","RN","Volts","Deg C","Deg C","TS","W/m^2"
"","","Min","Avg","Avg","TMx","Avg"
"2023-12-31 23:59:59.5",0,12.61,21.5,"NAN","2023-12-31 23:59:10",40.25
"2023-12-31 24:00:00",1,12.6,21.75,19,"2023-12-31 23:59:59.7",-7999
"2024-01-01 00:01:00",2,12.6,22,19.25,"2024-01-01 00:00:30",41
"""
DIVER = """Data file for DataLogger.
==============================================================================
COMPANY    : <Company name>
DATE       : 14/05/2024
TIME       : 09:12:44
==========================    BEGINNING OF DATA     ==========================
[Logger settings]
  Location                =well 3
  Number of channels      =2
[Channel 1]
  Identification          =PRESSURE
  Range                   =1750,000  cm
[Channel 2]
  Identification          =TEMPERATURE
  Reference level         =-20,000   °C

[Series settings]
  Start date / time       =00:00:10 02/05/24
[Channel 1 from data header]
  Identification          =PRESSURE

{}
END OF DATA FILE OF DATALOGGER FOR WINDOWS
"""
DIVER_CSV = DIVER.format(
    "Date/time;Pressure[cm];Temperature[°C]\n2024/05/02 10:00:00;1043,617;11,203\n"
    "2024/05/02 11:00:00;1044,200;11,197"
)
DIVER_MON = DIVER.format(
    "[Data]\n2\n2024/05/02 10:00:00.0     1043.617      11.203\n"
    "2024/05/02 11:00:00.0     1044.200      11.197"
)
RDB = """# Provisional data
#
# Data provided for site 09999001
#    TS   parameter     Description
#    5501       00010     Temperature, water, degrees Celsius
#
agency_cd\tsite_no\tdatetime\ttz_cd\t5501_00010\t5501_00010_cd
5s\t15s\t20d\t6s\t14n\t10s
USGS\t09999001\t2023-11-05 01:30\tMDT\t4.5\tA
USGS\t09999001\t2023-11-05 01:00\tMST\tIce\tP
USGS\t09999001\t2023-11-05 01:30\tMST\t4.25\tP:e
"""
XLE = """<?xml version="1.0" ?>
<Body_xle>
  <File_info><Date>2024/05/21</Date></File_info>
  <Ch1_data_header><Identification>LEVEL</Identification><Unit>m</Unit></Ch1_data_header>
  <Ch2_data_header><Identification>TEMPERATURE</Identification><Unit>°C</Unit></Ch2_data_header>
  <Data>
    <Log id="1"><Date>2024/05/02</Date><Time>23:59:59</Time><ms>875</ms><ch1>3.25</ch1><ch2>9.5</ch2></Log>
    <Log id="2"><Date>2024/05/03</Date><Time>00:00:00</Time><ms>0</ms><ch1>3.5</ch1><ch2>9.75</ch2></Log>
  </Data>
</Body_xle>
"""
OPENPIV = """# x\ty\tu\tv\tflags\tmask
2.0000e-01\t4.0000e-01\t1.5000e-03\t-2.5000e-03\t0.0000e+00\t0.0000e+00
7.0000e-01\t1.0000e-01\t9.0000e+00\tinf\t1.0000e+00\t0.0000e+00
7.0000e-01\t4.0000e-01\t0.0000e+00\t0.0000e+00\t0.0000e+00\t1.0000e+00
"""


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "logger.dat"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_observations(path, **{"noise": 0.1} | options)

    return read


def assert_same(table, expected):
    for name, column in vars(expected).items():
        np.testing.assert_array_equal(getattr(table, name), column, err_msg=name)


def thermometers(points, values, times=None):
    return inverse.sensors("temperature", points, values, noise=0.1, times=times)


def log(*stamps, header="Time"):
    return f"{header};T1\n" + "".join(f"{stamp};20\n" for stamp in stamps)


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16"])
def test_hobo(read, encoding):
    content = HOBO.encode() if encoding == "utf-8" else HOBO[1:].encode(encoding)
    values = [[18.236, 17.95], [18.331, 17.855], [18.426, NAN], [NAN, NAN]]
    assert_same(read(content, columns=HOBO_PROBES), thermometers([A, B], values, [0, 1800, 46800, 48607]))
    for start in ("2023-06-30 23:00", "2023-07-01T04:00Z", datetime.datetime(2023, 6, 30, 23)):
        assert read(content, columns=HOBO_PROBES | {"Date Time": "time"}, start=start).times[0] == 1800


def test_campbell(read):
    columns = {
        "TC_Avg(1)": ("temperature", A),
        "TC_Avg(2)": ("temperature", B),
        "Plate_Avg": ("heat_flux", "top"),
    }
    table = read(TOA5, columns=columns, missing=-7999, noise={"temperature": 0.1, "Plate_Avg": 2})
    times, is_flux = [0, 0.5, 60.5], table.quantities == "heat_flux"
    assert_same(table[~is_flux], thermometers([A, B], [[21.5, NAN], [21.75, 19], [22, 19.25]], times))
    assert_same(
        table[is_flux], inverse.fluxes("top", [[40.25, 0], [NAN, 0], [41, 0]], noise=2, times=times)[::2]
    )
    with pytest.warns(UserWarning, match=r"line 6: -7999 in 'Plate_Avg' .* missing=\[-7999\]"):
        read(TOA5, columns=columns)


@pytest.mark.parametrize("content", [DIVER_CSV, DIVER_MON], ids=["csv", "mon"])
def test_van_essen(read, content):
    table = read(
        content.encode("cp1252"), columns={"Temperature": ("temperature", A), "Pressure": ("pressure", A)}
    )
    assert_same(table[::2], thermometers([A], [[11.203], [11.197]], [0, 3600]))
    assert table.values[1::2].tolist() == [1043.617, 1044.2]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "cp1252"])
def test_solinst(read, encoding):
    columns = {"TEMPERATURE": ("temperature", A)}
    assert_same(read(XLE.encode(encoding), columns=columns), thermometers([A], [[9.5], [9.75]], [0, 0.125]))
    with pytest.raises(ValueError, match="XML is damaged or cut short"):
        read(XLE[:-40], columns=columns)


def test_usgs_across_the_end_of_summer_time(read):
    columns = {"5501_00010": ("temperature", A)}
    expected = thermometers([A], [[4.5], [NAN], [4.25]], [0, 1800, 3600])
    assert_same(read(RDB, columns=columns, missing=["Ice"]), expected)
    assert read(RDB, columns=columns, missing="Ice", start="2023-11-05 00:00-06:00").times[0] == 5400
    with pytest.raises(ValueError, match=r"line 10: .* missing=\['Ice'\]"):
        read(RDB, columns=columns)
    two_sites = RDB + "USGS\t09999002\t2023-11-05 01:30\tMST\t7.0\tP\n"
    with pytest.raises(ValueError, match="Choose one with experiment="):
        read(two_sites, columns=columns)
    assert read(two_sites, columns=columns, experiment="09999002").values.tolist() == [7]


def test_openpiv_with_and_without_its_header(read):
    values = [[1.5e-3, -2.5e-3], [NAN, NAN], [NAN, NAN]]
    expected = inverse.sensors("velocity", [A, B, (0.7, 0.4)], values, noise=0.1)
    assert_same(read(OPENPIV), expected)
    assert_same(read(OPENPIV, columns={"u": "velocity_x", "v": "velocity_y"}), expected)
    bare = OPENPIV.partition("\n")[2]
    roles = ["x", "y", "velocity_x", "velocity_y", "flag", "flag"]
    assert_same(read(bare, columns=dict(enumerate(roles))), expected)
    with pytest.raises(ValueError, match="6 columns and no header"):
        read(bare)


@pytest.mark.parametrize("length", [1, 400])
def test_rows_without_a_header_below_a_preamble_with_numbers(read, length):
    text = "# range 1 = 0, 5\n" + "* gain = 2.5, 1\n" * length + "*END*\n 7 0.0 11.5\n 8 0.5 11.75\n"
    table = read(text, columns={1: "time", 2: ("temperature", A)})
    assert_same(table, thermometers([A], [[11.5], [11.75]], [0, 0.5]))


@pytest.mark.parametrize(
    ("first", "count", "message"),
    [("O,19", 3, "left out"), ("5,6,7\nData:", 3, "left out"), ("0,19,start", 4, "not as long as most")],
)
def test_a_doubtful_first_row_without_a_header_is_reported(read, first, count, message):
    with pytest.warns(UserWarning, match=f"line 1: .*{message}"):
        assert len(read(f"{first}\n1,20\n2,21\n3,22\n", columns={0: "time", 1: ("temperature", A)})) == count


@pytest.mark.parametrize("separator", [",", " ", "\t"])
def test_events_among_the_rows(read, separator):
    def with_event(event):
        rows = ["Date,Time,T1", "2024-05-02,10:00,8.5", event, "2024-05-02,11:00,8.75"]
        table = read("\n".join(rows).replace(",", separator), columns=PROBE)
        assert_same(table, thermometers([A], [[8.5], [8.75]], [0, 3600]))

    with_event("Battery changed")
    with_event("Restart")
    for event in ("2024-05-02,10:20,Battery changed", "2024-05-02 10:20 battery changed", "Channel B2 reset"):
        with pytest.warns(UserWarning, match="line 3: .* left out as an event"):
            with_event(event)


def test_an_empty_cell_too_many_on_every_row(read):
    assert read("Time,T1\n0,20,\n60,20.5,\n", columns=PROBE).values.tolist() == [20, 20.5]
    with pytest.raises(ValueError, match="Decimal commas"):
        read("Time,T1,note\n0,20,5,\n", columns=PROBE)


def test_a_column_that_is_not_read_may_show_the_decimal_mark(read):
    assert read("Time;T1;level\n0;8.126;12.4861\n", columns=PROBE).values == 8.126
    assert read("Time;T1;level\n0;8,126;12,4861\n", columns=PROBE).values == 8.126


def test_a_row_is_not_taken_for_the_numbers_of_the_columns(read):
    table = read("0,1,2\n0,1,20.5\n", columns={0: "x", 1: "y", 2: "temperature"})
    assert_same(table, thermometers([(0, 1), (0, 1)], [2, 20.5]))


def test_a_preamble_may_name_the_columns_and_the_date_may_stand_apart(read):
    text = "Location:\nwell\nTEMPERATURE\nUNIT: °C\nDate,Time,LEVEL,TEMPERATURE\n"
    text += "2/28/2024,11:59:00 pm,1,8\n3/1/2024,12:01:00 am,1,9\n"
    expected = thermometers([A], [[8], [9]], [0, 86520])
    assert_same(read(text, columns={"TEMPERATURE": ("temperature", A)}), expected)
    assert_same(
        read(text, columns={"Time": "time", "TEMPERATURE": ("temperature", A), "Date": "date"}), expected
    )


@pytest.mark.parametrize(
    "text",
    [
        "x,y,time,temperature\nm,m,s,degC\n0.2,0.4,60,20\n",
        "x,y,time,temperature\n[m],[m],[s],1\n,,,Avg\n0.2,0.4,60,20\nEnd of the 1 record\n",
        "x_m,y_m,time_s,temperature_C\n0.2,0.4,60,20\n",
        "x / mm;y in mm;t [s];T [°C]\n0,2;0,4;60;20\n",
        "x,z,time,temperature\n0.2,0.4,60,20\n",
        "x,y,Elapsed time (s),temperature\n0.2,0.4,60,20\n",
        "x,y,t_s,temperature\n0.2,0.4,60,20\n",
        "x,y,seconds,temperature\n0.2,0.4,60,20\n",
    ],
)
def test_units_sections_and_other_names(read, text):
    assert_same(read(text), thermometers([A], [[20]], [60]))


def test_a_section_turns_its_vectors_too(read):
    assert_same(read("x,z,u,w\n0.2,0.4,1,2\n"), inverse.sensors("velocity", [A], [[1, 2]], noise=0.1))


@pytest.mark.parametrize("name", ["time", "Date/time", "TIMESTAMP", "Zeit", "when"])
def test_timestamps_are_never_dropped(read, name):
    text = f"x;y;{name};Temperature[C]\n0,2;0,4;2024/03/01 00:00:00;20,1\n0,2;0,4;2024/03/01 01:00:00;25,2\n"
    assert_same(read(text), thermometers([A], [[20.1], [25.2]], [0, 3600]))
    assert np.isnan(read(text, columns={name: None}).times).all()


@pytest.mark.parametrize(
    "form",
    [
        *("%Y-%m-%dT%H:%M:%S.%f", "%Y/%m/%d %H:%M:%S,%f", "%d.%m.%Y %H:%M:%S.%f", "%m/%d/%y %I:%M:%S.%f %p"),
        *("%d-%b-%Y %H.%M.%S.%f", "%B %d, %Y, %I:%M:%S.%f%p", "%Y%m%dT%H%M%S.%fZ", "%Y-%m-%d %H:%M:%S.%f%z"),
    ],
)
def test_timestamps_agree_with_the_standard_library(read, form):
    rng, start = np.random.default_rng(0), datetime.datetime(1998, 12, 30, tzinfo=datetime.UTC)
    seconds = np.sort(rng.uniform(0, 2e8, 200).round(3))
    zones = [
        datetime.timezone(datetime.timedelta(minutes=15 * int(n) * ("%z" in form)))
        for n in rng.integers(-40, 40, 200)
    ]
    stamps = [
        (start + datetime.timedelta(seconds=s)).astimezone(z) for s, z in zip(seconds, zones, strict=True)
    ]
    table = read(log(*(stamp.strftime(form) for stamp in stamps)), columns=PROBE, start=start.strftime(form))
    np.testing.assert_allclose(table.times, seconds, rtol=0, atol=1e-7)


@pytest.mark.parametrize(
    ("text", "options", "times"),
    [
        (log("03/01/24 12:00", "03/01/24 12:15"), {}, [0, 900]),
        (log("03/01/24", "04/01/24"), {"dayfirst": True}, [0, 86400]),
        (log("03/01/24", "04/01/24"), {"dayfirst": False}, [0, 31 * 86400]),
        (log("12/01/24", "13/01/24"), {}, [0, 86400]),
        (log("24/01/12", "24/01/13"), {"dayfirst": False}, [0, 86400]),
        (log("2024-03-02", "2024-03-01"), {}, [86400, 0]),
        (log("2024-03-02"), {"start": np.datetime64("2024-03-01T12")}, [43200]),
        (log("2024-03-02"), {"start": datetime.date(2024, 3, 1)}, [86400]),
        (log("202402282330", "202403010000", header="TIMESTAMP_END"), {}, [0, 88200]),
        (log("09:00:00", "09:00:30"), {"start": "08:59"}, [60, 90]),
        (log("1709251200", "1709251260", header="timestamp"), {"start": 1709251140}, [60, 120]),
        ("Time T1\n2024-03-01 11:59:00 AM 20\n2024-03-01 12:00:00 PM 20\n", {}, [0, 60]),
    ],
)
def test_times(read, text, options, times):
    assert read(text, columns=PROBE, **options).times.tolist() == times


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (log("03/01/24", "04/01/24"), {}, "line 3: .*'04/01/24' does not show whether the day or the month"),
        (log("03/01/24 12:00"), {"start": "2024-01-01"}, "line 2: .*Pass dayfirst="),
        (log("24/01/12", "24/01/13"), {}, "Pass dayfirst="),
        (log("13/01/24", "14/01/24"), {"dayfirst": False}, "line 2: .* no date with the month first"),
        (log("13/01/2024", "01/14/2024"), {}, "line 3: .* no date with the day first"),
        (log("2023-02-28", "2023-02-29"), {}, "line 3: .* is no date"),
        (log("2024-03-01 25:00"), {}, "no time of day"),
        (
            log("2024-03-01 10:00", "soon", "2024-03-01 11:00"),
            {},
            "line 3: the time 'soon' is no date or time",
        ),
        (log("2024-03-01 10:00Z", "2024-03-01 11:00"), {}, "line 3: .* has no zone, but others"),
        (log("2024-04-07 02:30 CLST", "2024-04-07 02:00 CLT"), {}, "unknown zone"),
        (log("2024-03-01 10:00"), {"start": "2024-03-01T09:00Z"}, "the readings have none"),
        (log("2024-03-01 10:00"), {"start": 60}, "the start '60' is no date"),
        (log("60"), {"start": "2024-03-01"}, "are numbers, so start must be one"),
        (log("23:59", "00:01"), {}, "line 3: .* may be on the next day"),
        ("Date;Time;T1\n2024-03-01;10:00;20\n2024-03-01;;21\n", {}, "line 3: a part of the timestamp"),
        ("Date;Hour;T1\n2024-03-01;10;20\n", {}, r"any of the columns \['Date', 'Hour'\] may give the time"),
        ("T1\n20\n", {"start": 0}, "no column has times"),
        ("Time;T2\n0;20\n", {}, r"line 1: columns names \['T1'\], but the columns here are \['Time', 'T2'\]"),
        ("Time;T1 (a);T1 (b)\n0;20;21\n", {}, "may be any of"),
        ("Time;T1\n0;20\nmoved;20\n60;21\n", {}, "line 3: the time 'moved' is not a number"),
        ("Time;T1\nl0;1\n60;2\n120;3\n", {}, "line 2: the time 'l0' is not a number"),
        ("Time;T1;flag\n0;20;A\n", {}, "the flag 'A' is neither"),
        ("Time;T1\n0;20\n", {"columns": {"T1": "heat"}}, "Give a role"),
        ("Time;T1\n0;20\n", {"columns": {"T1": ("temperature", 0.5)}}, "needs a point"),
        ("Time;T1\n0;20\n", {"columns": {"T1": ("heat_flux", A)}}, "name of its wall"),
    ],
)
def test_what_is_ambiguous_or_faulty_is_refused(read, text, options, message):
    with pytest.raises(ValueError, match=message):
        read(text, **{"columns": PROBE} | options)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (log("2023-10-29 02:00", "2023-10-29 02:30", "2023-10-29 02:00"), "line 4: the time goes back"),
        ("Time;T1\n0;20\nMean;20\n", "line 3: .* left out as a footer"),
        ("Scan time;T1\n0;20\n", "'Scan time' is taken for the time"),
        ("Date;T1\n45352.5;20\n", "not converted to seconds"),
    ],
)
def test_what_is_doubtful_warns_at_the_callers_line(read, text, message):
    with pytest.warns(UserWarning, match=message) as caught:
        read(text, columns=PROBE)
    assert [warning.filename for warning in caught] == [__file__]


def test_markers(read):
    text = "x,y,time,temperature\n0.2,0.4,0,20.1\n0.2,0.4,60,-9999.00\n0.2,0.4,120,0\n"
    for missing in ([-9999, 0], ["-9999", "0"], np.array([-9999.0, 0.0])):
        assert_same(read(text, missing=missing), thermometers([A], [[20.1], [NAN], [NAN]], [0, 60, 120]))
    with pytest.warns(UserWarning, match=r"line 3: -9999 in 'temperature' .* missing=\[-9999\]"):
        assert read(text).values[1] == -9999
    assert read("x,y,pressure\n0,0,1001.2\n0,1,999.9\n").values[1] == 999.9


def test_quantities_that_columns_leaves_out_are_ignored(read):
    text = "x,y,Zeitpunkt,temperature,pressure,salt\n0.2,0.4,60,20,1,3\n"
    table = read(text, columns={"Zeitpunkt": "time", "salt": "concentration"})
    assert_same(table, inverse.sensors("concentration", [A], [[3]], noise=0.1, times=[60]))
    assert read(text, columns={"Zeitpunkt": "time", "salt": None}).values.tolist() == [20, 1]


@pytest.mark.parametrize(
    ("name", "cell"), [("u", "1"), ("flag", "1"), ("pressure_kPa", "1"), ("date", "2024-03-01")]
)
def test_a_whole_header_in_our_own_names_takes_no_other_column(read, name, cell):
    with pytest.warns(UserWarning, match=repr(name)):
        table = read(f"x,y,temperature,{name}\n0.2,0.4,20,{cell}\n0.7,0.1,21,{cell}\n")
    assert_same(table, thermometers([A, B], [20, 21]))


def test_workbooks(tmp_path):
    book, path = pytest.importorskip("openpyxl").Workbook(), tmp_path / "rig.xlsx"
    book.active.append(["Notes on the rig"])
    for name, value in (("warm", 1.234), ("cold", -0.125)):
        sheet = book.create_sheet(name)
        for row in (["Run"], [], [None, "Time", "T1"], [None, None, "°C"]):
            sheet.append(row)
        for minutes, cell in ((0, value), (90, None), (1440, 20)):
            sheet.append([None, datetime.datetime(2024, 3, 1) + datetime.timedelta(minutes=minutes), cell])
        book.save(path)
        table = read_observations(path, columns=PROBE, noise=0.1, experiment=None if name == "warm" else name)
        assert_same(table, thermometers([A], [[value], [NAN], [20]], [0, 5400, 86400]))
    with pytest.raises(ValueError, match=r"on the sheets \['warm', 'cold'\]"):
        read_observations(path=path, columns=PROBE, noise=0.1)
    with pytest.raises(ValueError, match="sheet 'cold', row 5: temperature needs a positive noise"):
        read_observations(path, columns=PROBE, experiment="cold")


def test_data_frames():
    pd = pytest.importorskip("pandas")
    stamps = pd.date_range("2023-10-29 00:00", periods=4, freq="h", tz="Europe/Berlin")
    values = [0.1 + 0.2, NAN, 1e-300, 1.234]
    expected = thermometers([A], np.array(values)[:, None], 3600 * np.arange(4))
    for frame in (
        pd.DataFrame({"T1": values}, index=stamps),
        pd.DataFrame({"T1": values}, index=stamps - stamps[0]),
        pd.DataFrame({"at": stamps.tz_convert(None), "T1": pd.array(values, "Float64")}, index=[7, 5, 3, 1]),
        {"time": np.arange(4).astype("m8[h]"), "T1": values},
        {"time": np.arange(4).astype("M8[h]"), "T1": np.ma.masked_invalid(values)},
    ):
        assert_same(read_observations(frame, columns=PROBE, noise=0.1), expected)
    frame = pd.DataFrame({"x": [0.2, 0.7], "y": [0.4, 0.1], "temperature": [20, "hot"]})
    assert_same(read_observations(frame, noise=0.1, missing="hot"), thermometers([A, B], [20, NAN]))
    with pytest.raises(ValueError, match="The DataFrame, row 1: the temperature 'hot'"):
        read_observations(frame, noise=0.1)


@pytest.mark.slow
def test_a_long_file_is_read_whole_in_memory_proportional_to_it(read):
    peaks = []
    for rows in (40_000, 160_000):
        values = np.random.default_rng(0).normal(20, 1, rows).round(4)
        stamps = np.datetime64("2024-01-01T00:00:00") + 10 * np.arange(rows)
        text = ("Time,T1\n" + "".join(f"{s},{v}\n" for s, v in zip(stamps, values, strict=True))).encode()
        tracemalloc.start()
        table = read(text, columns=PROBE)
        peaks.append(tracemalloc.get_traced_memory()[1] / rows)
        tracemalloc.stop()
        assert_same(table, thermometers([A], values[:, None], 10 * np.arange(rows)))
    assert peaks[1] <= peaks[0] and peaks[1] < 600
