#!/usr/bin/env bash
# The scheduler, the workers and geodose inside one PBS allocation: for sites where compute nodes
# cannot reach the login node, or where nothing may run there for long.
# Activate geodose's environment, go to a folder that all nodes share, and submit:
#   EXPERIMENT=minedosebench OUT=runs/bench UMASK=$(umask) qsub pbs-allocation.sh
# If the time runs out, the same command resumes. Set INTERFACE (such as ib0) to choose the network.
# On Torque, write nodes=2:ppn=16 for the select line: it accepts select=, but reserves nothing.
#PBS -N geodose
#PBS -l select=2:ncpus=16:mpiprocs=16:mem=64gb
#PBS -l walltime=02:00:00
#PBS -j oe
#PBS -V
set -euo pipefail
cd "${PBS_O_WORKDIR:-.}"
PATH=${PBS_O_PATH:-$PATH}
: "${EXPERIMENT:?name the experiment}" "${OUT:?name the output folder}"
# PBS does not pass on your umask, and its own is usually 077.
if [[ -n ${UMASK:-} ]]; then
    umask "$UMASK"
else
    echo "Note: the run is written with umask $(umask). To use your own, submit with UMASK=\$(umask)."
fi

private=$(mktemp -d "$PWD/.geodose-job-XXXXXX")
trap 'kill $(jobs -p) 2>/dev/null || true; rm -rf "$private"' EXIT

# Only holders of this job's key can connect.
openssl req -x509 -newkey rsa:2048 -nodes -days 60 -subj /CN=geodose \
    -keyout "$private/key.pem" -out "$private/certificate.pem" 2>/dev/null
export DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION=True
export DASK_DISTRIBUTED__COMM__TLS__CA_FILE=$private/certificate.pem
for role in SCHEDULER WORKER CLIENT; do
    export "DASK_DISTRIBUTED__COMM__TLS__${role}__CERT=$private/certificate.pem"
    export "DASK_DISTRIBUTED__COMM__TLS__${role}__KEY=$private/key.pem"
done
export DASK_LOGGING__DISTRIBUTED=warning
export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1 NUMBA_NUM_THREADS=1
export DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED=False # it can crash Python 3.11
network=(--protocol tls --scheduler-file "$private/scheduler.json" ${INTERFACE:+--interface "$INTERFACE"})

dask scheduler "${network[@]}" --port 0 --dashboard-address 127.0.0.1:8787 &
until [[ -s $private/scheduler.json ]]; do
    kill -0 $! # ends the job if the scheduler has failed
    sleep 0.5
done

# One worker for each slot. pbsdsh passes on neither environment nor umask, so a script does.
{
    export -p
    umask -p
    printf 'cd %q\n' "$PWD"
    printf '%q ' exec dask worker "${network[@]}" --nthreads 1 --memory-limit 0 \
        --death-timeout 60 --no-dashboard --dashboard-address 127.0.0.1:0
} >"$private/worker.sh"
pbsdsh -- /bin/bash "$private/worker.sh" &

geodose run "$EXPERIMENT" --out "$OUT" --scheduler "$private/scheduler.json"
