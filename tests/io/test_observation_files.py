import numpy as np
import pytest

from jaxdd import inverse
from jaxdd.inverse import read_observations

TABLE = """quantity,x,y,boundary,time,value,noise
temperature,0.25,0.5,,1,0.125,0.01
velocity_x,0.75,0.5,,1,-1234.5,2
concentration,0.25,0.5,,2,,
heat_flux,,,left,2,3.5,1e-1
"""
EXPECTED = (
    inverse.sensors("temperature", [[0.25, 0.5]], [[0.125]], noise=0.01, times=[1])
    + inverse.sensors("velocity_x", [[0.75, 0.5]], [[-1234.5]], noise=2, times=[1])
    + inverse.sensors("concentration", [[0.25, 0.5]], times=[2])
    + inverse.fluxes("left", [[3.5, np.nan]], noise=0.1, times=[2])[0]
)
GERMAN = TABLE.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "readings.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_observations(path, **options)

    return read


def assert_same(table, expected):
    for name, column in vars(expected).items():
        np.testing.assert_array_equal(getattr(table, name), column, err_msg=name)


def each_line(text, change):
    return "".join(change(line) + "\n" for line in text.splitlines())


SPELLINGS = {
    "plain": TABLE,
    **{name: TABLE.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "code page in a title and a unit": ("Température\n" + TABLE.replace("value", "value [°C]")).encode(
        "cp1252"
    ),
    "windows": TABLE.replace("\n", "\r\n"),
    "old mac": TABLE.replace("\n", "\r"),
    "tabs": TABLE.replace(",", "\t"),
    "bars": TABLE.replace(",", " | "),
    "aligned": each_line(TABLE, lambda line: " " + "   ".join(cell or "-" for cell in line.split(","))),
    "decimal commas": GERMAN,
    "separator hint": "sep=;\n" + GERMAN,
    "quoted decimal commas": each_line(GERMAN, lambda line: ",".join(f'"{c}"' for c in line.split(";"))),
    "thousands": GERMAN.replace("1234", "1.234"),
    "thousands by a space": GERMAN.replace("1234", "1\u202f234"),
    "upper case": TABLE.upper().replace("LEFT", "left"),
    "spaced names": TABLE.replace("velocity_x", "Velocity X").replace("heat_flux", "Heat flux"),
    "blank rows": TABLE.replace("\n", "\n\n,,,,,,\n  \n"),
    "title": 'Rig 2, 5" cell, x and y in m\n,,\n' + TABLE,
    "comments": "# by hand\n# " + TABLE.replace("velocity", '# the 2" probe, moved\nvelocity'),
    "trailing separators": TABLE.replace("\n", ",\n"),
    "dropped separators": TABLE.replace("2,,\n", "2\n"),
    "missing": TABLE.replace("2,,\n", "2,#N/A,NaN\n"),
    "typeset minus": TABLE.replace("-", "−"),
    "fortran": TABLE.replace("1e-1", "1.0D-01"),
    "repeated header": TABLE.replace("heat_flux", TABLE.splitlines()[0] + "\nheat_flux"),
    "labels": "Sensor," + TABLE.replace("\n", "\nS3,").removesuffix("S3,"),
    "a row commented out": TABLE + "#pressure,0,0,,1,2,3\n",
    "control characters": TABLE.replace("left", "\x1b[31mleft\x1b[0m\0"),
    "full width": TABLE.replace("3.5", "３．５"),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_gives_the_same_table(read, spelling):
    assert_same(read(SPELLINGS[spelling]), EXPECTED)


def test_a_column_for_each_quantity(read):
    table = read(
        "x,y,boundary,temperature,temperature noise,velocity (x),heat flux\n0.5,0.5,,1,0.1,,\n,,left,,,,4\n",
        noise={"velocity": 0.2, "heat_flux": 0.3},
    )
    expected = (
        inverse.sensors("temperature", [[0.5, 0.5]], [1], noise=0.1)
        + inverse.sensors("velocity_x", [[0.5, 0.5]], noise=0.2)
        + inverse.fluxes("left", [4, np.nan], noise=0.3)[0]
    )
    assert_same(table, expected)


def test_experiments_are_chosen_by_name(read):
    text = "experiment,x,y,pressure\nCafé,0,0,1\nnone,0,0,2\n café ,0,1,3\n"
    assert read(text, experiment="CAFÉ", noise=1).values.tolist() == [1, 3]
    assert read(text.encode("cp1252"), experiment="none", noise=1, encoding="cp1252").values.tolist() == [2]
    with pytest.raises(ValueError, match=r"line 2: the experiment .* code page"):
        read(text.encode("cp1252"), experiment="none", noise=1)
    with pytest.raises(ValueError, match="Choose one with experiment="):
        read(text, noise=1)
    with pytest.raises(ValueError, match="'B' is not among them"):
        read(text, experiment="B", noise=1)
    with pytest.raises(ValueError, match="line 5: the experiment is not named"):
        read(text + ",1,1,4\n", experiment="none", noise=1)


def test_a_slip_in_an_experiments_name_loses_no_row(read):
    text = "experiment,x,y,pressure\nrun 15,0,0,1\nrun 1.5,0,0,2\nrun -15,0,0,3\n"
    assert read(text, experiment="run 15", noise=1).values.tolist() == [1]
    with pytest.raises(ValueError, match="line 5: the experiment 'Run_15' is almost 'run 15'"):
        read(text + "Run_15,0,1,4\n", experiment="run 15", noise=1)


def test_the_order_of_columns_does_not_matter(read):
    first = read("x,y,temperature,pressure\n0,1,2,3\n", noise=1)
    assert_same(read("pressure,y,temperature,x\n3,1,2,0\n", noise=1), first)


def test_a_mark_that_may_group_thousands_is_not_guessed(read):
    text = "x;y;pressure\n0;1;1,234\n"
    with pytest.raises(ValueError, match=r"line 2: in '1,234', ',' may mark decimals or thousands"):
        read(text, noise=1)
    assert [read(text, noise=1, decimal=mark).values[0] for mark in ",."] == [1.234, 1234]
    assert read(text + "0,5;1;2\n", noise=1).values[0] == 1.234
    with pytest.raises(ValueError, match=r"line 3: in '2.345'"):
        read(text + "0,5;1;2.345\n", noise=1)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no header"),
        (b"PK\x03\x04...", "Save the sheet as CSV"),
        (TABLE.encode("utf-16")[:-1], "line 5: this is not utf-16"),
        (TABLE.splitlines()[0], "line 1: there are no readings"),
        (TABLE.replace("0.125", "0,125"), "line 2: there are 8 cells.*Decimal commas"),
        (TABLE.replace("0.125,0.01", "0,125,"), "line 2: there are 8 cells"),
        (GERMAN.replace("3,5", "3.5"), "line 5: '3.5' has another decimal mark than '0,25' in line 2"),
        ("title\n\n" + TABLE.replace("3.5", "3.5 W"), "line 7: the value '3.5 W' is not a number"),
        (TABLE.replace("3.5", "inf"), "line 5: the value 'inf'"),
        (TABLE.replace("0.01", "1%"), "line 2: the noise '1%'"),
        (TABLE.replace("0.01", "0"), "line 2: temperature needs a positive noise"),
        (TABLE.replace("0.75", ""), "line 3: velocity_x needs the coordinates"),
        (TABLE.replace("left", ""), "line 5: heat_flux needs the name of its wall"),
        (TABLE.replace("velocity_x", "velocity"), "line 3: the quantity 'velocity' is unknown"),
        (TABLE.replace("time", "T"), "line 1: 'T' may be the time or the temperature"),
        (TABLE.replace("time", "Sigma"), "line 1: two columns give the noise"),
        (TABLE.replace("left", '"left'), "line 5: the quotation marks"),
        (TABLE + "y,x,pressure\n1,0,2\n", "line 6: a second header"),
        ("id,x,y,pressure\n#3,0,1,2\n", "line 2: #3 may be a label or begin a comment"),
        ("x y pressure noise\n0 1 2\n", "line 2: .* spaces do not show"),
    ],
)
def test_a_fault_is_told_with_its_line(read, content, message):
    with pytest.raises(ValueError, match=rf"readings\.csv, .*{message}"):
        read(content)


def test_a_column_that_is_not_understood_is_not_dropped_silently(read):
    with pytest.warns(UserWarning, match="'concentraton' is ignored"):
        assert len(read("x,y,temperature,concentraton\n0,0,1,2\n", noise=1)) == 1


def test_arrays_keep_their_order_and_their_gaps():
    values = np.ma.masked_equal(np.arange(12.0).reshape(2, 3, 2), 7)
    table = inverse.sensors("velocity", [[0, 0], [1, 0], [2, 0]], values, noise=[0.1, 0.2], times=[5, 6])
    row = table[9]
    assert (row.quantities, row.points[0, 0], row.times, row.values, row.noise) == (
        "velocity_y",
        1,
        6,
        9,
        0.2,
    )
    assert repr(table) == "Observations(6 velocity_x, 6 velocity_y; 1 missing)" and np.isnan(table.values[7])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: inverse.sensors("heat_flux", [[0, 0]]), "cannot read 'heat_flux'"),
        (lambda: inverse.sensors("pressure", [[0, np.nan]]), "must be finite"),
        (lambda: inverse.sensors("pressure", [[0, 0]], [1.0]), "Give noise="),
        (lambda: inverse.sensors("pressure", [[0, 0]], [np.inf], noise=1), "is infinite"),
        (
            lambda: inverse.fluxes("left", np.ones((2, 3)), noise=1, times=[1, 2, 3]),
            r"must have shape \(3, 2\)",
        ),
        (lambda: inverse.fluxes("left", [1, 2], noise=[1, 2, 3]), "does not fit"),
    ],
)
def test_faulty_arrays_are_explained(call, message):
    with pytest.raises(ValueError, match=message):
        call()
