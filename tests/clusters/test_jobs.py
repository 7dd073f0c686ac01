"""How the batch system is treated, on a clock of the test's own. No job starts."""

import math

import pytest
from clusters import stand_in_queue
from clusters.rig import output_of, write_profile

from geodose.clusters import jobs
from geodose.clusters.batch_systems import BATCH_SYSTEMS
from geodose.clusters.dask_internals import SchedulerLoad, WorkerView
from geodose.clusters.jobs import SCRIPT, JobManager
from geodose.clusters.profile import read_profile
from geodose.clusters.retries import UniqueNotes

pytestmark = pytest.mark.slow  # each command of the stand-in batch system starts a process


TIMED_OUT = "Batch job submission failed: Socket timed out on send/recv operation"
CACHE_SECONDS = 60  # as in NCAR's qstat-cache


class Rig:
    def __init__(self, folder, site, **changes):
        folder.mkdir(exist_ok=True)
        profile = read_profile(write_profile(folder, site.system, **{"max_jobs": 3} | changes))
        (folder / SCRIPT).touch()
        self.site = site
        self.said = []
        self.now = 0
        system = BATCH_SYSTEMS[site.system](profile, folder)
        self.manager = JobManager(system, profile, UniqueNotes(self.said.append))

    def wait(self, seconds, tasks=10, working=(), in_use=True):
        workers = [WorkerView(f"job-{number}-0", in_use) for number in working]
        for _ in range(seconds):
            self.now += 1
            if self.now % CACHE_SECONDS == 0:
                self.site.refresh_qstat()
            self.manager.step(SchedulerLoad(tasks, tasks > 0, workers), (), self.now)


@pytest.fixture
def rig(tmp_path, site, monkeypatch):
    monkeypatch.setattr(jobs, "CANCEL_WAITS", (0, 0))
    site.set(pending="Priority", cache_seconds=math.inf)  # the rig's clock refreshes the cache
    made = []

    def make(folder="logs", **changes):
        made.append(Rig(tmp_path / folder, site, **changes))
        return made[-1]

    yield make
    for one in made:
        one.manager.cancel_all()


def test_at_a_job_limit_it_backs_off_quotes_the_site_once_and_uses_a_freed_place(rig, site):
    site.set(limit=1)
    run = rig()
    run.wait(40, working=["100"])
    assert len(site.calls(site.submit)) == 1 + 5
    run.wait(3560, working=["100"])
    assert len(site.calls(site.submit)) < 21 and not site.calls(site.list)
    (note,) = run.said
    assert "limit" in note.lower()
    site.end("100")
    site.refresh_qstat()
    run.wait(4)
    assert list(site.live()) == ["101"]


@pytest.mark.parametrize("made_a_job", [False, True])
def test_a_submission_that_times_out_is_tried_again_and_leaks_nothing(rig, site, made_a_job):
    site.set(failing={site.submit: TIMED_OUT}, acts_anyway=made_a_job, cache_seconds=0)
    run = rig(max_jobs=1)
    run.wait(10)
    assert run.manager.rejection.may_be_temporary and len(site.calls(site.submit)) <= 3
    site.set(failing={})
    run.wait(8)
    assert list(site.live()) == [job.number for job in run.manager.jobs] == ["100"]
    assert [TIMED_OUT in line for line in run.said] == [True]


def test_a_job_made_by_the_last_unanswered_call_is_cancelled_too(rig, site):
    site.set(failing={site.submit: TIMED_OUT}, acts_anyway=True)
    run = rig()
    run.wait(1)
    site.refresh_qstat()
    assert site.live() and not run.manager.jobs
    run.manager.cancel_all()
    assert not site.live()


def test_users_filters_and_other_clusters_neither_lose_jobs_nor_leak_them(rig, site, monkeypatch):
    monkeypatch.setenv("SQUEUE_STATES", "RUNNING")
    monkeypatch.setenv("SCANCEL_STATE", "RUNNING")
    site.set(place="east")
    slurm = site.system == "slurm"
    run = rig(**{"directives": ["--clusters=east,west"]} if slurm else {"queue": "workq@east"})
    run.wait(30)
    assert len(site.calls(site.submit)) == 3 == len(run.manager.queued())
    assert site.calls(site.list) and not run.manager.failed_starts
    run.manager.cancel_all()
    assert not site.live()


def test_a_queued_jobs_reason_is_shown_once_and_polls_grow_rare(rig, site):
    run = rig()
    run.wait(600)
    assert run.said == ["Note: job 100 is still queued: Priority"]
    assert len([call for call in site.calls(site.list) if " -f " not in call]) < 26


def test_a_silent_batch_system_has_ended_no_job(rig, site):
    run = rig()
    run.wait(2)
    site.set(failing={site.list: "Unable to contact the controller"})
    before = len(site.calls(site.list))
    run.wait(600)
    assert len(run.manager.jobs) == 3 == len(site.jobs())
    assert len(site.calls(site.list)) - before < 11
    assert sum("Unable to contact" in line for line in run.said) == 1


def test_jobs_that_fail_to_start_are_replaced_ever_more_slowly(rig, site):
    site.set(pending="")  # the empty script ends at once
    run = rig(max_jobs=1)
    for _ in range(60):
        run.wait(10)
    assert len(run.manager.failed_starts) >= (1 if site.system == "slurm" else 3)
    assert run.manager.failed_starts[0].host == "node1"
    assert ("--exclude=node1" in site.calls(site.submit)[-1]) == (site.system == "slurm")
    assert len(site.calls(site.submit)) <= 11


def test_idle_jobs_go_after_a_minute_but_not_one_that_holds_a_result(rig, site):
    run = rig()
    run.wait(2)
    run.wait(55, tasks=0, working=["101"])
    assert len(site.live()) == 3
    run.wait(10, tasks=0, working=["101"])
    assert list(site.live()) == ["101"]
    run.wait(65, tasks=0, working=["101"], in_use=False)
    assert not site.live()


def test_a_killed_drivers_jobs_are_cancelled_but_no_other_runs(rig, site):
    rig("mine", max_jobs=1).wait(1)
    rig("mine too", max_jobs=1).wait(1)
    site.refresh_qstat()
    rig("mine").manager.cancel_leftovers()
    assert list(site.live()) == ["101"]


def test_jobs_that_cannot_be_cancelled_are_named_with_the_command_that_does_it(rig, site):
    run = rig(max_jobs=2)
    run.wait(1)
    site.set(failing={site.cancel: "Unable to contact the controller"})
    run.manager.cancel_all()
    assert len(site.calls(site.cancel)) == 3
    site.set(failing={})
    output_of(*run.said[-1].rpartition(": ")[2].split())
    assert not site.live()


pbs_only = pytest.mark.parametrize("system", ["pbs"])


@pbs_only
def test_new_jobs_that_a_cached_qstat_lacks_are_kept_and_cancelled(rig, site):
    run = rig()
    run.wait(CACHE_SECONDS - 1)
    assert len(site.jobs()) == 3 == len(run.manager.queued())
    assert site.calls("qstat") and not run.manager.failed_starts
    run.manager.cancel_all()
    assert not site.live()


@pbs_only
def test_a_queued_job_survives_one_listing_that_lacks_it(rig, site):
    run = rig(max_jobs=1)
    run.wait(5 * CACHE_SECONDS)
    (site.folder / "cache.json").write_text("{}")
    run.wait(2 * CACHE_SECONDS)
    assert list(site.jobs()) == list(site.live()) == ["100"] and not run.manager.failed_starts


@pbs_only
def test_a_job_that_is_never_listed_is_cancelled_before_it_is_replaced(rig, site, monkeypatch):
    monkeypatch.setattr(site, "refresh_qstat", lambda: None)
    run = rig(max_jobs=1)
    run.wait(300)
    assert list(site.jobs()) == ["100", "101"] and list(site.live()) == ["101"]


@pbs_only
def test_an_unlisted_job_is_cancelled_although_the_first_qdel_fails(rig, site, monkeypatch):
    run = rig()
    run.wait(2)
    site.set(failing={"qdel": "qdel: cannot connect to server head"})
    monkeypatch.setattr(jobs, "CANCEL_WAITS", (1,))
    monkeypatch.setattr(jobs.time, "sleep", lambda wait: wait == 1 and site.set(failing={}))
    run.manager.cancel_all()
    assert not site.live() and not run.said


@pbs_only
def test_a_job_from_an_unanswered_qsub_is_found_once_it_is_listed(rig, site):
    site.set(failing={"qsub": TIMED_OUT}, acts_anyway=True)
    run = rig(max_jobs=1)
    run.wait(1)
    site.set(failing={})
    run.wait(200, working=["101"])
    assert list(site.jobs()) == ["100", "101"] and list(site.live()) == ["101"]


def test_a_job_that_ended_and_was_requeued_is_cancelled_with_the_rest(rig, site):
    site.set(cache_seconds=0)
    run = rig(max_jobs=2)
    run.wait(1)
    queued = site.jobs()["100"]
    site.end("100", "101")
    run.wait(4, tasks=0)
    assert not run.manager.jobs
    stand_in_queue.write_job(site.folder, "100", queued)
    run.manager.cancel_all()
    assert not site.live() and not run.said  # that 101 has ended is no failure
