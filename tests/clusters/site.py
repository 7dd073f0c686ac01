"""A made-up site, whose batch system misbehaves on request. Its jobs are local processes."""

import json
import os
import shlex
import sys

import pytest
from clusters import stand_in_queue

COMMANDS = {"slurm": ("sbatch", "squeue", "scancel"), "pbs": ("qsub", "qstat", "qdel")}


class Site:
    def __init__(self, folder, system):
        self.folder = folder
        self.system = system
        self.submit, self.list, self.cancel = COMMANDS[system]
        self.settings = {
            "limit": 1000,  # of jobs at once
            "pending": "",  # a reason to start no job
            "place": "",  # the cluster or server that takes the jobs
            "hosts": {"node1": []},  # each with the words that start a program on it
            "failing": {},  # what a command says as it fails
            "acts_anyway": False,
            "flavour": "openpbs",  # or "torque"
            "cache_seconds": 3,  # how old qstat's answer may be
            "history": True,  # whether `qstat -x` knows finished jobs
        }
        for name in ("jobs", "bin"):
            (folder / name).mkdir(parents=True)
        for command in COMMANDS[system]:
            words = [sys.executable, "-IS", stand_in_queue.__file__, str(folder), command]
            (folder / "bin" / command).write_text(f'#!/bin/sh\nexec {shlex.join(words)} "$@"\n')
            (folder / "bin" / command).chmod(0o755)
        self.set()

    def set(self, **settings):
        self.settings |= settings
        (self.folder / "draft").write_text(json.dumps(self.settings))
        (self.folder / "draft").replace(self.folder / "settings.json")

    def calls(self, command):
        log = self.folder / "calls"
        lines = log.read_text().splitlines() if log.exists() else []
        return [line for line in lines if line.split()[0] == command]

    def jobs(self):
        return stand_in_queue.read_jobs(self.folder)

    def live(self):
        return stand_in_queue.live(self.jobs())

    def refresh_qstat(self):
        stand_in_queue.refresh_cache(self.folder)

    def end(self, *numbers):
        for number in numbers:
            stand_in_queue.cancel(self.folder, number, self.jobs()[number])


@pytest.fixture(params=list(COMMANDS))
def system(request):
    return request.param


@pytest.fixture
def site(system, tmp_path_factory, monkeypatch):
    """Fails a test that leaves a job behind."""
    site = Site(tmp_path_factory.mktemp("site"), system)
    monkeypatch.setenv("PATH", f"{site.folder / 'bin'}{os.pathsep}{os.environ['PATH']}")
    yield site
    left = site.live()
    site.end(*left)
    assert not left
