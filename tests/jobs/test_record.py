import json
from contextlib import suppress

import pytest
from filelock import FileLock
from hypothesis import given, settings
from hypothesis import strategies as st

import qattn
from qattn._util import storage
from qattn.backends import record
from qattn.jobs import DeviceError
from tests.jobs.cases import LAYER, QUICK, X
from tests.mock_ibm import serving


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    """The text of the record of a finished run."""
    with serving(tmp_path_factory.mktemp("jobs")), open(qattn.run(LAYER, X, **QUICK).record) as file:
        return file.read()


@pytest.fixture
def path(tmp_path, finished):
    (path := tmp_path / "run.json").write_text(finished)
    return path


@pytest.mark.parametrize("backend", ["ibm_lagos", "aer"])
def test_a_record_never_replaces_a_file(ibm, path, finished, backend):
    for start in (qattn.submit, qattn.run):
        with pytest.raises(FileExistsError, match="qattn collect"):
            start(LAYER, X[::-1], record=path, **QUICK | {"backend": backend})
    with pytest.raises(FileNotFoundError, match="no directory"):
        qattn.submit(LAYER, X, record=path.parent / "none" / "run.json", **QUICK | {"backend": backend})
    assert path.read_text() == finished
    assert not ibm.jobs


def test_a_handle_does_not_write_into_another_runs_record(path, finished):
    job = qattn.Job.load(path)
    path.write_text(json.dumps(json.loads(finished) | {"id": "other", "finished": False}))
    with pytest.raises(ValueError, match="another run"):
        job.cancel()
    assert not json.loads(path.read_text())["cancelled"]


def test_a_locked_record_can_be_read_but_not_changed(ibm, monkeypatch):
    monkeypatch.setattr(record, "LOCK_SECONDS", 0.01)
    job = qattn.submit(LAYER, X, **QUICK)
    with FileLock(job.record.with_name(f".{job.record.name}.lock")):
        assert job.status().state == "ready"
        with pytest.raises(DeviceError, match="Another process"):
            job.cancel()
        with pytest.raises(TimeoutError):
            job.result(timeout=0)
    assert len(ibm.jobs) == 1


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"stages": [', '"stages": ', "truncated"),
        ('"qattn.job"', '"qattn.result"', "not a qattn job file: it is a result file"),
        ('"qattn.job", "version": 2', '"qattn.job", "version": 4', "upgrade qattn"),
        ('"stages"', '"stage"', "damaged .it lacks stages"),
        ('"sends"', '"sent"', "damaged .it lacks sends"),
        ('"state": "done"', '"state": "lost"', "damaged .stages.0.jobs.0.state"),
        ('"precision": null', '"precision": []', "damaged .stage 1 was sent for another task"),
        ('"stages": [', '"stages": [], "lost": [', "damaged .its run is finished"),
        ('"entropy": "', '"entropy": "1', "damaged .stage 1 was sent for another task"),
        ('"known": null', '"known": [1]', "damaged .stage 1 was sent for another task"),
        ('"checksum"', '"sum"', "damaged .it lacks checksum"),
        ('"counts": [[[[[', '"counts": [[[[[7, ', "damaged"),
        (
            '"names": ["score"]',
            '"names": ["pilot"]',
            "stage 1 was sent for another task, or with other circuits",
        ),
    ],
)
def test_a_damaged_foreign_or_newer_record(path, finished, old, new, message):
    assert old in finished
    path.write_text(finished.replace(old, new, 1))
    with pytest.raises(ValueError, match=rf"run\.json.*{message}"):
        qattn.Job.load(path).result()


def test_an_oversize_record_is_refused(path, monkeypatch):
    monkeypatch.setattr(storage, "MAX_BYTES", 1000)
    with pytest.raises(ValueError, match="limit"):
        qattn.Job.load(path)


def places(node, trail=()):
    children = (
        node.items() if isinstance(node, dict) else enumerate(node[:2]) if isinstance(node, list) else ()
    )
    for key, child in children:
        yield (*trail, key)
        yield from places(child, (*trail, key))


def test_any_changed_value_gives_a_result_or_a_clear_error(ibm, path, finished):
    values = [None, True, -1, 0, 3, 10**30, 0.5, "", "x", [], [[]], {}]

    @settings(max_examples=150)
    @given(st.sampled_from(list(places(json.loads(finished)))), st.sampled_from(values))
    def check(place, value):
        node = document = json.loads(finished)
        for key in place[:-1]:
            node = node[key]
        node[place[-1]] = value
        path.write_text(json.dumps(document))
        with suppress(ValueError, DeviceError):
            job = qattn.Job.load(path)
            job.status(offline=True)
            assert job.result(timeout=0).output.shape == X.shape
        assert not ibm.jobs

    check()


@pytest.mark.parametrize(("old", "new"), [('"precision": null', '"precision": []'), ('"entropy"', '"seed"')])
def test_a_task_that_cannot_be_read(path, finished, old, new):
    path.write_text(json.dumps(json.loads(finished) | {"stages": []}).replace(old, new, 1))
    with pytest.raises(ValueError, match=r"run\.json.*damaged .its task cannot be read"):
        qattn.Job.load(path).result()


@pytest.mark.parametrize("moved", [["counts"], ["counts", "checksum"], ["counts", "checksum", "digest"]])
def test_the_counts_of_another_run_are_refused(path, finished, moved):
    with open(qattn.run(LAYER, X[::-1], **QUICK).record) as file:
        foreign, document = json.load(file)["stages"][0]["jobs"][0], json.loads(finished)
    document["stages"][0]["jobs"][0] |= {name: foreign[name] for name in moved}
    path.write_text(json.dumps(document))
    with pytest.raises(ValueError, match=r"stage 1 (holds counts that do not belong|was sent for another)"):
        qattn.Job.load(path).result()


def test_the_job_of_another_run_is_refused(ibm):
    mine, _ = (qattn.submit(LAYER, x, **QUICK) for x in (X, X[::-1]))
    mine.record.write_text(mine.record.read_text().replace('"job0"', '"job1"'))
    with pytest.raises(DeviceError, match="job1 is not what the record expects: result 0 belongs to another"):
        qattn.Job.load(mine.record).result()
    assert len(ibm.jobs) == 2


def test_a_record_is_decoded_without_planning_its_circuits_again(monkeypatch):
    result = qattn.run(LAYER, X, **QUICK | {"mitigate": True, "projection": "block"})
    monkeypatch.delattr("qattn.planning.heads.Heads.experiments")
    assert qattn.Job.load(result.record).result().to_dict() == result.to_dict()


@pytest.mark.parametrize("stage", [0, 1])
def test_a_record_that_lacks_a_job_is_damaged(tmp_path, stage):
    path = tmp_path / "own.json"
    qattn.run(LAYER, X, backend="fake_manila", shots=100, projection="compiled", record=path)
    document = json.loads(path.read_text())
    document["stages"][stage]["jobs"].pop()
    path.write_text(json.dumps(document))
    with pytest.raises(
        ValueError, match=f"damaged .stage {stage + 1} has circuits that are in none of its jobs"
    ):
        qattn.Job.load(path)


def test_a_record_that_cannot_be_written_says_how_to_go_on(tmp_path, monkeypatch):
    path = tmp_path / "own.json"

    def full(*_):
        raise OSError(28, "No space left on device")

    job = qattn.submit(LAYER, X, backend="ibm_lagos", shots=100, projection="compiled", record=path)
    with monkeypatch.context() as patch:
        patch.setattr("qattn._util.atomic.os.fsync", full)
        with pytest.raises(OSError, match=r"(?s)No space left.*Once it can be written.*collect"):
            job.result()
    assert job.result().attention.shape == (2, 2)
