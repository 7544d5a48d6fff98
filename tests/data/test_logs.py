import pytest
import torch

import torchinv as ti
from helpers import assert_close
from torchinv.data.logs import read_log
from torchinv.data.writing import atomic, write_estimates, write_runs

pytestmark = pytest.mark.filterwarnings("ignore:.*has only this row")
CLEAN = "run,k,x0,a0,xhat0\n007,1,1.5,2,3\n007,2,4,,6\n7,1,7,8,\n"


def saved(folder, content, name="log.csv"):
    path = folder / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", " , ").replace("x0", "X0"),
        "Flight log, 3 rows\n\n" + CLEAN + ",,,,\n\n",
        CLEAN.replace("\n", ",note\n"),
        "run,k,x0,a0,xhat0\n007,1,1.5,2,3\n7,1,7,8,NaN\n007,2,4,NA,6\n",
    ],
)
def test_ways_of_saving_give_the_same_runs(tmp_path, content):
    log = read_log(saved(tmp_path, content), ti.Columns())
    data, active = log.data, log.data.active
    assert log.run_ids == ["007", "7"]
    assert data.lengths.tolist() == [2, 1]
    rows = torch.cat([data.x, data.a, data.xhat], -1)[active].nan_to_num(-1)
    assert rows.tolist() == [[1.5, 2, 3], [4, -1, 6], [7, 8, -1]]


def test_mapped_columns_and_epoch_times(tmp_path):
    rows = "1772424693.42732,1,2,3\n1772424693.43732,1,2,3\n1772424693.46732,1,2,3\n"
    for name in ("b.csv", "a.csv"):
        saved(tmp_path, "stamp,east,throttle,goal\n" + rows, name)
    saved(tmp_path, "not a log", "README.md")
    log = read_log(tmp_path, ti.Columns(time="stamp", x=["east"], a=["throttle"], u=["goal"]), first_dt=0.5)
    assert log.run_ids == ["a", "b"]
    assert log.data.dt.tolist() == [[0.5, 0.01, 0.03]] * 2
    assert log.data.u.eq(3).all()
    assert log.data.xhat is None


def test_the_same_run_id_in_two_files_is_two_runs(tmp_path):
    saved(tmp_path, CLEAN, "a.csv"), saved(tmp_path, CLEAN, "b.csv")
    assert read_log(tmp_path, ti.Columns()).run_ids == ["a.csv/007", "a.csv/7", "b.csv/007", "b.csv/7"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("x0,a0\n", "no rows"),
        ("x0,b0\n1,2\n", "no column 'a0'. It has: x0, b0"),
        ("x0,x2,a0\n1,2,3\n", "no column 'x1'"),
        ("x0,a0,a0\n1,2,3\n", "more than one column named 'a0'"),
        ("x0,x1,a0,xhat0\n1,2,3,4\n", "xhat needs as many"),
        ("x0,a0\n1,2\n\nfast,2\n", "line 4, column 'x0': 'fast' is not a number"),
        ("x0,a0\n1,2\n,2\n", "line 3, column 'x0': the value is missing"),
        ("x0,a0\n1,inf\n", "line 2, column 'a0': the value is infinite"),
        ("x0,a0\n1,2\n1\n", "line 3: 1 cells"),
        ("x0,a0\n1,2\n1,5,2\n", "line 3: 3 cells"),
        ("x0;a0\n1.234;2\n1,5;2\n", "line 3, column 'x0': '1,5' is ambiguous"),
        ("t,x0,a0\n1,1,2\n1,1,2\n", "line 3, column 't': 1 follows 1.*data.columns.run"),
        ("k,x0,a0\n1,1,2\n3,1,2\n", "line 3, column 'k': 3 follows 1. Steps must rise by one"),
        ("run,x0,a0\n,1,2\n", "line 2, column 'run'"),
        ('x0,a0\n"1,2\n', "not a valid CSV"),
        (b"x0,a0\n1,2\n\xff,2\n", "line 3: not UTF-8"),
    ],
)
def test_errors_name_the_place(tmp_path, content, message):
    with pytest.raises(ti.InputError, match=f"log.csv.*{message}"):
        ti.read_logs(saved(tmp_path, content))


def test_a_stray_run_id_is_pointed_out(tmp_path):
    with pytest.warns(UserWarning, match="line 4, column 'run': run 'Total' has only this row"):
        data = ti.read_logs(saved(tmp_path, "run,x0,a0\ncaf\u00e9,1,2\ncafe\u0301,1,2\nTotal,2,4\n"))
    assert data.lengths.tolist() == [2, 1]


def test_written_runs_read_back_exactly(tmp_path):
    system = ti.systems.VanDerPol().double()
    data = ti.simulate(system, ti.EKF(system), 3, 4, seed=0, dt=0.05 + 0.1 * torch.rand(3, 4))
    write_runs(tmp_path / "runs.csv", data)
    back = ti.read_logs(tmp_path / "runs.csv")
    for name in ("x", "a", "xhat", "y"):
        assert torch.equal(getattr(back, name), getattr(data, name))
    assert_close(back.dt[:, 1:], data.dt[:, 1:])


def test_copied_text_is_not_a_formula(tmp_path):
    log = read_log(saved(tmp_path, "run,t,x0,a0\n=1+1,-1.5e-3,1,2\n"), ti.Columns())
    write_estimates(tmp_path / "out.csv", log, log.data.x, log.data.a)
    assert (tmp_path / "out.csv").read_text() == "run,k,t,mean0,std0\n'=1+1,1,-1.5e-3,1.0,2.0\n"


def test_a_failed_write_leaves_the_old_file(tmp_path):
    path = saved(tmp_path, "old")

    def fail():
        with atomic(path) as temporary:
            temporary.write_text("half")
            raise OSError

    with pytest.raises(OSError):  # noqa: PT011
        fail()
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("log.csv", "old")]
