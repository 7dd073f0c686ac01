"""Stands in for sbatch, squeue, scancel, qsub, qstat and qdel. `Site` sets it up and steers it.

Its words follow the real commands'. It imports little, for it starts anew with each call.

PBS is as strict as its manual: a job starts in the home folder, with umask 077, and inherits only
the variables that -V or -v name. qstat answers from a cache, as it does at some large sites.
"""

import json
import os
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

AT_LIMIT = {
    "sbatch": "sbatch: error: QOSMaxSubmitJobPerUserLimit",
    "qsub": "qsub: would exceed queue generic's per-user limit",
}
VERSIONS = {"openpbs": "pbs_version = 23.06.06", "torque": "Version: 6.1.3\nCommit: 0123abc"}


def read_jobs(site):
    jobs = {path.stem: json.loads(path.read_text()) for path in site.glob("jobs/*.json")}
    for job in jobs.values():
        if job["state"] == "RUNNING" and not is_running(job["pid"]):
            job["state"] = "COMPLETED"
    return dict(sorted(jobs.items(), key=lambda item: int(item[0])))


def write_job(site, number, job):
    draft = site / f"jobs/{number}.{os.getpid()}"
    draft.write_text(json.dumps(job))
    draft.replace(site / f"jobs/{number}.json")


def live(jobs):
    return {n: job for n, job in jobs.items() if job["state"] in ("PENDING", "RUNNING")}


def is_running(pid):
    with suppress(ProcessLookupError, PermissionError):
        os.kill(pid, 0)
        status = subprocess.run(["ps", "-o", "stat=", "-p", str(pid)], capture_output=True).stdout
        return bool(status) and not status.strip().startswith(b"Z")
    return False


def cancel(site, number, job):
    if job["state"] == "RUNNING":
        with suppress(ProcessLookupError):
            os.killpg(job["pid"], signal.SIGKILL)
    write_job(site, number, job | {"state": "CANCELLED"})


def option(words, name):
    return next((word.partition("=")[2] for word in words if word.startswith(f"{name}=")), "")


def pbs_directives(script, name):
    """The values that the script gives to an option of qsub."""
    lines = [line.split(maxsplit=2) for line in script.splitlines()]
    return ["".join(line[2:]) for line in lines if line[:2] == ["#PBS", name]]


def pbs_process(script, number):
    """The environment, folder and umask that PBS starts a job with."""
    environment = dict(os.environ) if pbs_directives(script, "-V") else {}
    for variables in pbs_directives(script, "-v"):
        for variable in variables.split(","):
            name, has_value, value = variable.partition("=")
            environment[name] = value if has_value else os.environ[name]
    environment |= {
        "HOME": str(Path.home()),
        "PATH": "/usr/local/bin:/usr/bin:/bin",
        "PBS_JOBID": f"{number}.head",
        "PBS_O_PATH": os.environ["PATH"],
        "PBS_O_WORKDIR": str(Path.cwd()),
    }
    umask = option(pbs_directives(script, "-W"), "umask") or "077"
    return {"env": environment, "cwd": Path.home(), "umask": int(umask, 8)}


def submit(site, settings, command, words):
    jobs = read_jobs(site)
    if len(live(jobs)) >= settings["limit"]:
        sys.exit(AT_LIMIT[command])
    number, place = str(100 + len(jobs)), settings["place"]
    job = {"state": "PENDING", "folder": str(Path.cwd()), "host": "", "place": place}
    if not settings["pending"]:
        hosts = [h for h in settings["hosts"] if h not in option(words, "--exclude").split(",")]
        if not hosts:
            sys.exit("sbatch: error: Requested node configuration is not available")
        # The emptiest host, and then in turn.
        host = min(
            hosts,
            key=lambda h: [sum(j["host"] == h for j in s.values()) for s in (live(jobs), jobs)],
        )
        script = site / f"jobs/{number}.sh"
        script.write_text(Path(words[-1]).read_text())
        if command == "qsub":
            inherited = pbs_process(script.read_text(), number)
        else:
            inherited = {"env": os.environ | {"SLURM_JOB_ID": number}}
        process = subprocess.Popen(
            [*settings["hosts"][host], "bash", script],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
            **inherited,
        )
        job |= {"state": "RUNNING", "pid": process.pid, "host": host}
    write_job(site, number, job)
    if command == "qsub":
        return f"{number}.head"
    return f"2026 is our tenth year\nSubmitted batch job {number}{place and f' on cluster {place}'}"


def squeue(jobs, settings, words):
    wanted = os.environ.get("SQUEUE_STATES")
    return "\n".join(
        f"{n}|{job['state']}|{job['host']}|{settings['pending'] or None}|geodose|{job['folder']}"
        for n, job in jobs.items()
        if job["place"] == option(words, "--clusters") and wanted in (None, job["state"])
    )


def refresh_cache(site):
    draft = site / f"cache.{os.getpid()}"
    draft.write_text(json.dumps(read_jobs(site)))
    draft.replace(site / "cache.json")


def cached_jobs(site, settings):
    cache = site / "cache.json"
    if not cache.exists():  # the first answer dates from before the first job
        cache.write_text("{}")
    if time.time() - cache.stat().st_mtime >= settings["cache_seconds"]:
        refresh_cache(site)
    return json.loads(cache.read_text())


def qdel(site, words):
    """Delete every job that can be deleted, and then fail if any could not."""
    errors = []
    for word in words:
        name, _, place = word.partition("@")
        number = name.partition(".")[0]
        job = live(read_jobs(site)).get(number)
        if job and job["place"] == place:
            cancel(site, number, job)
        else:
            errors.append(f"qdel: Unknown Job Id {word}")
    if errors:
        sys.exit("\n".join(errors))


def qstat(jobs, settings, words):
    place = words[-1].partition("@")[2]
    jobs = {n: job for n, job in jobs.items() if job["place"] == place}
    if "-f" not in words:
        return "\n".join(
            f"{n}.head  me  workq  geodose  --  1  1  2gb  00:10 {letter}  --"
            for n, job in live(jobs).items()
            for letter in ["Q" if job["state"] == "PENDING" else "R"]
        )
    number = words[-1].partition("@")[0].partition(".")[0]
    with_history = "-x" in words and settings["history"]
    if not (job := (jobs if with_history else live(jobs)).get(number)):
        sys.exit(f"qstat: Unknown Job Id {words[-1]}")
    lines = [
        "job_state = " + {"PENDING": "Q", "RUNNING": "R"}.get(job["state"], "F"),
        f"exec_host = {job['host']}/0",
        f"comment = {settings['pending']}",
        f"Variable_List = PBS_O_HOME=/home/me,PBS_O_WORKDIR={job['folder']},PBS_O_QUEUE=workq",
    ]
    folded = ("\n\t".join(x[at : at + 70] for at in range(0, len(x), 70)) for x in lines)
    return "\n    ".join([f"Job Id: {number}.head", *folded])


def main(site, command, *words):
    site = Path(site)
    settings = json.loads((site / "settings.json").read_text())
    with (site / "calls").open("a") as log:
        log.write(f"{command} {' '.join(words)}\n")
    failure = settings["failing"].get(command)
    if failure and not settings["acts_anyway"]:
        sys.exit(failure)
    printed = ""
    if command in ("sbatch", "qsub"):
        printed = submit(site, settings, command, words)
    elif "--version" in words:
        stream = sys.stderr if settings["flavour"] == "torque" else sys.stdout
        print(VERSIONS[settings["flavour"]], file=stream)
    elif command == "squeue":
        printed = squeue(read_jobs(site), settings, words)
    elif command == "qstat":
        printed = qstat(cached_jobs(site, settings), settings, words)
    elif command == "qdel":
        qdel(site, words)
    elif "SCANCEL_STATE" not in os.environ:
        for number, job in live(read_jobs(site)).items():
            if number in words and option(words, "--clusters") == job["place"]:
                cancel(site, number, job)
    if failure:
        sys.exit(failure)
    print(printed)


if __name__ == "__main__":
    main(*sys.argv[1:])
