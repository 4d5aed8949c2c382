"""A logger's times are right, or the reader says why they may not be."""

import datetime
import re
import warnings
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from test_logger_files import PROBE, log, read  # noqa: F401

from jaxdd.inverse import read_observations

# ruff: noqa: F811
pytestmark = pytest.mark.filterwarnings("error::UserWarning")

CHANGES = [
    ("America/Denver", "MST/MDT", "2024-03-10T09:00Z"),
    ("America/Denver", "MDT/MST", "2024-11-03T08:00Z"),
    ("America/New_York", "America/New_York", "2005-10-30T06:00Z"),
    ("Europe/London", "GMT/BST", "2023-03-26T01:00Z"),
    ("Europe/Paris", "CET/CEST", "2023-10-29T01:00Z"),
    ("Australia/Sydney", "AEST/AEDT", "2024-04-06T16:00Z"),
]


def clock(first, step, count, zone=datetime.UTC, form="%Y-%m-%d %H:%M:%S"):
    moments = (first + datetime.timedelta(seconds=step * index) for index in range(count))
    return [moment.astimezone(zone).strftime(form) for moment in moments]


def heard(read, text, **options):
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        times = read(text, **{"columns": PROBE} | options).times.tolist()
    return times, " ".join(str(each.message) for each in seen)


def offered(said):
    """The arguments that a warning offers, ready to be passed."""
    argument = r"\b[a-z]+=(?:'[^']*'|True|False|\d+|\{[^}]*\}|\[[^]]*\])"
    return [eval(f"dict({found})") for found in re.findall(rf"{argument}(?:, {argument})*", said)]


@pytest.mark.parametrize("step", [600, 3600, 7200, 43200])
@pytest.mark.parametrize(("place", "name", "moment"), CHANGES)
def test_summer_time(read, place, name, moment, step):
    first = datetime.datetime.fromisoformat(moment) - datetime.timedelta(seconds=7.5 * step)
    stamps, even = clock(first, step, 16, ZoneInfo(place)), (step * np.arange(16)).tolist()
    assert heard(read, log(*stamps, header=f"Date-Time ({name})"), start=first) == (even, "")
    assert heard(read, log(*stamps, header="Date Time, GMT+01:00"), zone=ZoneInfo(place)) == (even, "")
    assert heard(read, log(*stamps[::-1]), zone=place, start=stamps[0]) == (even[::-1], "")
    for header in ("Time", f"Date Time, GMT{first.astimezone(ZoneInfo(place)):%z}"):
        times, said = heard(read, log(*stamps, header=header))
        assert times != even and "by an hour, as clocks did on that night" in said
    changing, fixed = offered(said)
    assert heard(read, log(*stamps), **changing) == (even, "")
    assert heard(read, log(*stamps), **fixed)[0] == times
    assert heard(read, log(*clock(first, step, 16))) == (even, "")


def test_summer_time_probe_by_probe(read):
    stamps = clock(datetime.datetime(2023, 10, 28, 23, tzinfo=datetime.UTC), 3600, 4, ZoneInfo("Europe/Rome"))
    text = "time,x,y,temperature\n" + "".join(f"{stamp},{x},0,20\n" for stamp in stamps for x in (0, 1))
    assert read(text, zone="Europe/Rome").times.tolist() == (3600 * np.arange(4).repeat(2)).tolist()
    assert "back by an hour" in heard(read, text, columns=None)[1]


def test_a_clock_that_does_not_keep_the_summer_time_of_its_header(read):
    first = datetime.datetime(2024, 3, 9, 12, tzinfo=datetime.UTC)
    with pytest.raises(ValueError, match=r"(?s)line 16: .*skip this time.*zone='UTC-08:00'"):
        read(log(*clock(first, 3600, 20), header="Time (PST/PDT)"), columns=PROBE)
    text = log(*clock(first, 21600, 6), header="Time (PST/PDT)")
    (option,) = offered(heard(read, text)[1])
    assert heard(read, text, **option) == ((21600 * np.arange(6)).tolist(), "")


@pytest.mark.parametrize("seed", range(4))
def test_the_order_of_a_date_is_right_or_doubted(read, seed):
    rng, forms = np.random.default_rng(seed), {"%d/%m/%y": True, "%m/%d/%y": False, "%y/%m/%d": None}
    for _ in range(15):
        first = datetime.datetime(2005, 1, 1, tzinfo=datetime.UTC) + datetime.timedelta(rng.uniform(0, 9000))
        step, count = int(rng.choice([900, 14400, 86400, 7 * 86400])), int(rng.integers(2, 40))
        even = (step * np.arange(count)).tolist()
        for form, dayfirst in forms.items():
            text = log(*clock(first, step, count, form=f"{form} %H:%M"))
            truth = {"dayfirst": dayfirst, "yearfirst": dayfirst is None}
            assert heard(read, text, **truth) == (even, "")
            for answer in {None, True, False} if dayfirst is None else {None, dayfirst}:
                try:
                    times, said = heard(read, text, dayfirst=answer)
                except ValueError as refusal:
                    times, said = None, str(refusal)
                assert times == even or any(
                    heard(read, text, **{k: v for k, v in option.items() if k.endswith("first")})
                    == (even, "")
                    for option in offered(said)
                    if "dayfirst" in option or "yearfirst" in option
                )


def test_a_start_shows_a_leading_year_on_a_single_day(read):
    times, said = heard(read, log("21/08/14 09:00", "21/08/14 10:00"), start="2021-08-14 08:00")
    assert times[0] < 0 and offered(said)[-1] == {"yearfirst": True}


@pytest.mark.parametrize(
    ("form", "am", "pm"),
    [
        ("{0} {1}", "fm", "em"),
        ("{0} {1}", "vorm.", "nachm."),
        ("{0} {1}", "π.μ.", "μ.μ."),
        ("{0} {1}", "ÖÖ", "ÖS"),
        ("{1} {0}", "오전", "오후"),
        ("{1}{0}", "上午", "下午"),
        ("{0}  {1}", "AM", "PM"),
        ("{0} {1}", "a. m.", "p. m."),
    ],
)
@pytest.mark.parametrize("between", [" ", ";"])
def test_am_and_pm_in_other_languages(read, form, am, pm, between):
    hours = [15, 23, 24, 27, 36, 37]
    stamps = [
        f"2022-06-{14 + hour // 24}{between}"
        + form.format(f"{hour % 12 or 12:02}:30:00", (am, pm)[hour % 24 > 11])
        for hour in hours
    ]
    times, said = heard(read, log(*stamps, header=f"Date{between}Time"))
    assert times == [3600 * (hour - 15) for hour in hours]
    assert (f"{pm!r} is taken for PM" in said) == (am[0] not in "aA")


@pytest.mark.parametrize(
    ("text", "options", "times"),
    [
        ("Date;Time;msec;T1\n2024-05-02;10:00:00;500;20\n2024-05-02;10:00:01;5;20\n", {}, [0, 0.505]),
        ("Time;100 ms;T1\n10:00:00;2;20\n10:00:00;7;20\n", {"start": "10:00"}, [0.2, 0.7]),
        ("Time;µs;T1\n10:00:00;250000;20\n", {"start": "10:00"}, [0.25]),
        ("Time;ms;T1\n10:00:00;500.0;20\n10:00:01;750.0;20\nTotal;1250;\n", {}, [0, 1.25]),
        ("Date;Time;T1\n45000;10:00;20\n45001;11:00;20\n", {"start": "2023-03-15"}, [36000, 126000]),
        ("Date;Time;;T1\n2024-05-02;1:00;PM;20\n", {"start": "2024-05-02 12:00"}, [3600]),
        (log("9999-12-31 10:00", "9999-12-31 11:00", header="Time, GMT+01:00"), {}, [0, 3600]),
        ("Time;mS;T1\n10:00:00;2;20\n10:00:01;7;20\n", {}, [0, 1]),
        ("Time;ms;T1\n10:00:00;0;20\n10:00:02;2000;20\n", {}, [0, 2]),
        ("Time;ms;T1\n10:00:00.0;0;20\n10:00:00.5;500;20\n", {}, [0, 0.5]),
        (log("45000.5", "45001.75"), {"start": "2023-03-15"}, [43200, 151200]),
        (log("45000.5", "45001.75"), {"start": 45000}, [0.5, 1.75]),
        (log("45000.5", "45001.75", header="Time (s)"), {}, [45000.5, 45001.75]),
        (log("28800", "43200"), {}, [28800, 43200]),
        (log("2024-05-02 11:30 Uhr", "2024-05-02 13:30 Uhr"), {}, [0, 7200]),
        (log("2024-04-07 02:30 AEDT", "2024-04-07 02:00 AEST"), {}, [0, 1800]),
        (log("2024-05-02 10:00"), {"zone": "-03:30", "start": "2024-05-02T13:00Z"}, [1800]),
    ],
)
def test_what_is_clear_is_read_quietly(read, text, options, times):
    np.testing.assert_allclose(read(text, columns=PROBE, **options).times, times, rtol=0, atol=1e-12)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (log("45000.5", "45001.75"), "day numbers, pass start='2023-03-15 12:00:00'"),
        (log("45000", "45001"), "day numbers"),
        ("Time;tick;T1\n10:00:00;0;20\n10:00:00;1;20\n", "line 3: .* second reading at the time of line 2"),
        (log("0", "60", "120", "0", "70"), "line 5: the time goes back"),
        (log("2000-01-01 00:00", "2024-05-02 10:00", "2024-05-02 10:15"), "line 3: this is 8888 days after"),
        (log("2024-05-02 01:00 odp.", "2024-05-02 02:00 odp."), "'odp.' beside the time is ignored"),
        ("Time;T1\n0;20\n;21\n60;22\n", "line 3: this row has no time"),
        ("Date;Time;T1\n2024-05-02;1030;20\n2024-05-03;1130;20\n", "without 'Date'"),
        ("Day;Time;T1\n141;10:30;20\n142;11:30;20\n", "without 'Day'"),
        (log("2023-10-29 02:30", header="Time (CET/CEST)"), "this hour comes twice"),
    ],
)
def test_each_sign_of_a_wrong_time_warns_and_what_it_offers_works(read, text, message):
    said = heard(read, text)[1]
    assert re.search(message, said)
    for option in offered(said):
        assert heard(read, text, **option | {"columns": PROBE | option.get("columns", {})})[1] == ""


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (log("2024-05-02 11:00 dop.", "2024-05-03 01:00 odp."), {}, r"line 3: .*\['dop.', 'odp.'\]"),
        ("Date;Time;T1\n2024-05-02;ten;20\n2024-05-02;noon;20\n2024-05-02;one;20\n", {}, "line 2: .* ten'"),
        (log("2024-05-02 11:00", header="Time (IST/IDT)"), {}, "the zone 'IST/IDT' is unknown"),
        (log("2024-05-02 11:00"), {"zone": "Europe/Berln"}, "the zone 'Europe/Berln' is unknown"),
        (log("2024-05-02 11:00"), {"start": "2024-05-02 01:00 odp."}, "Write it with 24 hours"),
    ],
)
def test_what_cannot_be_told_is_refused(read, text, options, message):
    with pytest.raises(ValueError, match=re.compile(message, re.IGNORECASE)):
        read(text, columns=PROBE, **options)


def test_a_workbooks_duration_beside_a_date(tmp_path):
    def times(*rows):
        book = pytest.importorskip("openpyxl").Workbook()
        book.active.append(["Date", "Time", "T1"])
        for day, hours in rows:
            book.active.append([datetime.date(2024, 5, day), datetime.timedelta(hours=hours), 20])
        book.save(tmp_path / "a.xlsx")
        return (read_observations(tmp_path / "a.xlsx", columns=PROBE, noise=0.1).times / 3600).tolist()

    assert times((2, 10), (2, 24), (3, 11)) == [0, 14, 25]
    assert times((2, 0), (3, 20), (4, 40)) == [0, 20, 40]
