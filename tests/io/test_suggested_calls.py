"""Every call that a refusal shows reads the source when it is pasted."""

import re

import numpy as np
import pytest
import test_logger_files as loggers

from jaxdd.inverse import read_observations

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

SETTINGS = "Setting,Value,Default\nGain,2,1\nRate,60,60\nDelay,5,0\n\n"
# Each with the readings of its first call, and the number of calls.
SOURCES = {
    "hobo": (loggers.HOBO, [18.236, 17.95, 18.331, 17.855, 18.426], 1),
    "toa5": (loggers.TOA5, [21.5, 21.75, 19, 22, 19.25], 1),
    "diver": (loggers.DIVER_CSV, [11.203, 11.197], 1),
    "mon": (loggers.DIVER_MON, [1043.617, 11.203, 1044.2, 11.197], 1),
    "rdb": (loggers.RDB, [4.5, 4.25], 1),
    "rdb of two sites": (loggers.RDB + "USGS\t09999002\t2023-11-05 01:30\tMST\t7.0\tP\n", [4.5, 4.25], 1),
    "xle": (loggers.XLE, [9.5, 9.75], 1),
    "piv": (loggers.OPENPIV, [1.5e-3, -2.5e-3], 1),
    "piv with no header": (loggers.OPENPIV.partition("\n")[2], [1.5e-3, 9, 0], 1),
    "stamps with no header": (
        "Logger 7\n2024-05-02 10:00:00 9.5\n2024-05-02 11:00:00 9.75\n",
        [9.5, 9.75],
        1,
    ),
    "T": ("x,y,T\n0.2,0.4,20\n", [20], 1),
    "unit and value": ("Date/Time,Unit,Value\n02/03/24 1:00 PM,C,7\n03/03/24 1:00 PM,C,8\n", [7, 8], 2),
    "a table in the preamble": (SETTINGS + "Time,Level [m],Temp\n0,3.5,9\n", [9], 1),
    "a preamble as wide as the table": ("Site,Well A\nTime,Temp\ns,°C\n0,9\n", [9], 1),
    "a level": ("Time,Water level (m),Head,Pressure (mH2O),Pressure (kPa)\n0,1,2,3,4\n", [4], 1),
    "two times": ("Date;Hour;Temp\n2024-03-01;10;20\n", [20], 2),
    "a doubtful mark": ("Time;Temp\n0;1,234\n", [1234], 2),
    "a cell too many": ("Time,Temp\n0,20,\n60,21,\n", [20, 21], 1),
    "words for flags": ("Time,Temp,flag\n0,20,A\n", [20], 1),
    "two columns of a kind": ("x,y,temperature,Temperature\n0,0,20,21\n", [20], 1),
    "a code page": ("boundary,heat_flux\ncôté,2.5\n".encode("cp1252"), [2.5], 1),
    "quotes in a name": ('Time;"Temp \'a\' \\ 2"""\n0;20\n', [20], 1),
}


def pasted(source, **options):
    with pytest.raises(ValueError) as refusal:
        read_observations(source, **options)
    calls = re.findall(r"(?m)^    (read_observations\(.*)", str(refusal.value))
    return [eval(call, {"read_observations": read_observations, "frame": source}) for call in calls]


def saved(folder, content):
    (path := folder / "it's a log.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    return path


@pytest.mark.parametrize("name", SOURCES)
def test_for_each_format(name, tmp_path):
    content, values, count = SOURCES[name]
    tables = pasted(saved(tmp_path, content))
    assert len(tables) == count
    assert tables[0].values[~np.isnan(tables[0].values)].tolist() == values


@pytest.mark.parametrize("separator", [",", ";", "\t", " ", " | "])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("comment", ["", "# "])
def test_for_each_spelling(separator, encoding, comment, tmp_path):
    text = (
        f"{SETTINGS}{comment}Time,Temp[°C],Note\r\n2024-05-02 10:00,9.5,a\r\n2024-05-02 11:00,9.75,b\r\nEnd"
    )
    (table,) = pasted(saved(tmp_path, text.replace(",", separator).encode(encoding)))
    assert (table.values.tolist(), table.times.tolist()) == ([9.5, 9.75], [0, 3600])


def test_a_call_keeps_the_users_arguments(tmp_path):
    path = saved(tmp_path, "Time,T1\n03/01/24 12:00,-99\n04/01/24 12:00,Ice\n04/01/24 12:01,20\n")
    columns, start = {"T1": ("temperature", np.array([0.2, 0.4]))}, np.datetime64("2024-01-01")
    options = {
        "columns": columns,
        "missing": np.array([-99.0]),
        "noise": {"T1": np.float64(2)},
        "start": start,
    }
    by_day, by_month = pasted(path, **options)
    loggers.assert_same(by_day, read_observations(path, **options | {"missing": [-99, "Ice"]}, dayfirst=True))
    assert by_month.times[0] == 60.5 * 86400


def test_for_workbooks_and_frames(tmp_path):
    book = pytest.importorskip("openpyxl").Workbook()
    book.active.append(["Notes on the rig"])
    for name in ("warm", "cold"):
        sheet = book.create_sheet(name)
        for row in (["Time", "Temp"], [0, len(name) + 0.5]):
            sheet.append(row)
    book.save(tmp_path / "a.xlsx")
    for source in (tmp_path / "a.xlsx", {"Time": [0], "Temp": [4.5]}):
        (table,) = pasted(source)
        assert table.values.tolist() == [4.5]


def test_a_call_that_cannot_work_is_not_shown(tmp_path):
    with pytest.raises(ValueError, match=r"further fault. .*line 3: the temperature '2O'") as refusal:
        read_observations(saved(tmp_path, "Time,Temp\n0,20\n60,2O\n120,21\n"))
    assert "read_observations(" not in str(refusal.value)
