"""A row of units under a CSV header."""

import pytest

import torchinv as ti

pytestmark = pytest.mark.filterwarnings("error")


def read(folder, row, **options):
    (folder / "log.csv").write_text(f"run,t,x0,a0\n{row}\n\nA,0,1,2\nA,10,3,4\n", encoding="utf-8")
    return ti.read_logs(folder, **options)


@pytest.mark.parametrize(
    ("row", "gap"),
    [
        (",s,m,rad", 10),
        ("-,[ms],[m/s^2],[°]", 0.01),
        ("id,(min),(furlong),(1)", 600),
        ("#,Seconds,m/s²,1", 10),
        (",,1/s,", 10),
        (",,-,-", 10),
        (",\N{MICRO SIGN}s,km h-1", 1e-5),
    ],
)
def test_units_are_skipped_and_give_the_time_its_unit(tmp_path, row, gap):
    with pytest.warns(UserWarning, match="line 2: .* is skipped as a row of units") as said:
        data = read(tmp_path, row)
    assert (data.x.flatten().tolist(), data.dt[0, 1].item(), len(said)) == ([1, 3], gap, 1)


def test_a_given_time_unit_goes_first(tmp_path):
    with pytest.warns(UserWarning, match="row of units"):
        assert read(tmp_path, ",ms,m,m", time_unit="s").dt[0, 1] == 10


@pytest.mark.parametrize(
    "row",
    [
        "A,-1,m,m",
        "A,s,m,2.5",
        "A,ERR,ERR,ERR",
        "A,,,",
        "A,-,-,-",
        "A,NA,nan,nan",
        "A,2024-01-02,m,m",
        "A,1,m,1",
        "A,s,(1.5),m",
    ],
)
def test_a_bad_first_row_is_not_taken_for_units(tmp_path, row):
    with pytest.raises(ti.InputError, match="line 2, column"):
        read(tmp_path, row)


def test_units_further_down_are_an_error(tmp_path):
    with pytest.raises(ti.InputError, match="line 3, column 'x0': 'm' is not a number"):
        read(tmp_path, "A,-1,1,2\nA,s,m,m")
