"""Output goes where the path leads, and a write that fails is a `DataError`."""

import json
import os
import stat
import tempfile
from concurrent.futures import ThreadPoolExecutor

import pytest

import pyscpb
from pyscpb.results.result import check_output
from tests.readers.smps.samples import write
from tests.results.builders import result, unusual

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs pipes, devices and links")
BEGINNINGS = {".json": b"{", ".csv": b"name,", ".xlsx": b"PK", ".html": b"<!DOCTYPE"}


@pytest.fixture
def program(tmp_path):
    (tmp_path / "model").mkdir()
    return pyscpb.read_smps(write(tmp_path / "model"))


def through_a_pipe(path, save):
    """Return what a reader of a named pipe at `path` gets from `save()`."""
    os.mkfifo(path)
    # The second name stays a pipe whatever becomes of the first, so the reader always ends.
    os.link(path, kept := path.with_name("kept"))
    with ThreadPoolExecutor(1) as pool:
        received = pool.submit(kept.read_bytes)
        with kept.open("wb"):
            save()
    assert path.is_fifo()
    return received.result()


@pytest.mark.parametrize("suffix", BEGINNINGS)
def test_a_result_is_written_to_a_pipe(suffix, tmp_path):
    path = tmp_path / f"plan{suffix}"
    assert through_a_pipe(path, lambda: result().save(path)).startswith(BEGINNINGS[suffix])


def test_checking_a_pipe_needs_no_reader(tmp_path):
    os.mkfifo(tmp_path / "plan.json")
    check_output(tmp_path / "plan.json")
    assert (tmp_path / "plan.json").is_fifo()


def test_smps_is_written_to_a_pipe(program, tmp_path):
    program.write_smps(tmp_path / "plain")
    (plain,) = (tmp_path / "plain").glob("*.cor")
    received = through_a_pipe(tmp_path / plain.name, lambda: program.write_smps(tmp_path))
    assert received == plain.read_bytes()


def test_a_result_is_written_to_a_terminal(tmp_path):
    screen, device = os.openpty()
    try:
        (tmp_path / "plan.csv").symlink_to(os.ttyname(device))
        unusual()["bare"].save(tmp_path / "plan.csv")
        assert stat.S_ISCHR((tmp_path / "plan.csv").stat().st_mode)
        assert os.read(screen, 10) == b"name,value"
    finally:
        os.close(screen)
        os.close(device)


@pytest.mark.skipif(not os.path.isdir("/proc/self/fd"), reason="needs Linux")
def test_a_result_is_written_to_an_open_file_without_a_name(tmp_path):
    with tempfile.TemporaryFile(dir=tmp_path) as file:
        (tmp_path / "plan.json").symlink_to(f"/proc/self/fd/{file.fileno()}")
        result().save(tmp_path / "plan.json")
        assert json.load(file)["decision"] == result().decision
    assert os.listdir(tmp_path) == ["plan.json"]


def test_results_and_checkpoints_are_written_through_links(program, tmp_path):
    link, target = tmp_path / "link.json", tmp_path / "model" / "target.json"
    link.symlink_to(target)
    for _ in ("the target is missing", "it is there"):
        solved = program.solve(method="saa", checkpoint=link)
        assert link.is_symlink() and "checkpoint" in json.loads(target.read_text())["format"]
    solved.save(link)
    assert link.is_symlink() and pyscpb.load_result(target).decision == solved.decision


def test_a_checkpoint_must_be_read_back_so_a_pipe_is_refused(program, tmp_path):
    os.mkfifo(tmp_path / "run")
    with pytest.raises(pyscpb.DataError, match="not a plain file"):
        program.solve(checkpoint=tmp_path / "run")
    assert (tmp_path / "run").is_fifo()


@pytest.mark.parametrize(
    ("target", "message"), [("nowhere/plan.json", "nowhere does not exist"), ("plan.json", "link")]
)
def test_a_link_that_leads_nowhere_is_found_before_the_solve(target, message, tmp_path):
    (tmp_path / "plan.json").symlink_to(target)
    with pytest.raises(pyscpb.DataError, match=f": .*{message}"):
        check_output(tmp_path / "plan.json")


def test_a_reader_that_leaves_is_an_error(tmp_path):
    path = tmp_path / "plan.json"
    os.mkfifo(path)
    with ThreadPoolExecutor(1) as pool, pytest.raises(pyscpb.DataError, match="Broken pipe"):
        pool.submit(lambda: path.open("rb").close())
        result(notes=("more than a pipe holds" * 100_000,)).save(path)


def test_a_workbook_without_room_for_its_sheets_is_an_error(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "gone"))
    (tmp_path / "plan.xlsx").write_text("old")
    with pytest.raises(pyscpb.DataError, match=r"plan\.xlsx.*temporary folder.*TMPDIR"):
        result().save(tmp_path / "plan.xlsx")
    assert (tmp_path / "plan.xlsx").read_text() == "old"
