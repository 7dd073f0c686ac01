"""Stands in for sbatch, squeue, scancel, qsub, qstat and qdel. `Site` sets it up and steers it.

Its words follow the real commands'. It imports little, for it starts anew with each call.
"""

import json
import os
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

AT_LIMIT = {
    "sbatch": "sbatch: error: QOSMaxSubmitJobPerUserLimit",
    "qsub": "qsub: would exceed queue generic's per-user limit",
}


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
        name = {"sbatch": ("SLURM_JOB_ID", number), "qsub": ("PBS_JOBID", f"{number}.head")}
        process = subprocess.Popen(
            [*settings["hosts"][host], "bash", script],
            env=os.environ | dict([name[command]]),
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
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
    if not (job := (jobs if "-x" in words else live(jobs)).get(number)):
        sys.exit(f"qstat: Unknown Job Id {words[-1]}")
    lines = [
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
    elif command in ("squeue", "qstat"):
        printed = (squeue if command == "squeue" else qstat)(read_jobs(site), settings, words)
    elif "SCANCEL_STATE" not in os.environ:
        for number, job in live(read_jobs(site)).items():
            for word in words:
                place = word.partition("@")[2] or option(words, "--clusters")
                if word.partition("@")[0].partition(".")[0] == number and place == job["place"]:
                    cancel(site, number, job)
    if failure:
        sys.exit(failure)
    print(printed)


if __name__ == "__main__":
    main(*sys.argv[1:])
