#!/usr/bin/env bash
# Trains on all hosts of a TPU slice, and starts the run again whenever the slice comes back.
#
#   scripts/tpu_pod.sh TPU ZONE WHEEL --config=fpa_whu --config.data.root=gs://B/whu --workdir=gs://B/runs/fpa_whu
#
# The run is detached, so it outlives this script, and the same command attaches to it again.
# Each host logs to ~/cdjax.log. Where a preemption deletes the slice, put the command that makes it in RECREATE.
set -euo pipefail
if (($# < 4)) || [[ " ${*:4}" != *" --workdir=gs://"* ]]; then
  echo "usage: $0 TPU ZONE WHEEL --config=NAME --workdir=gs://BUCKET/RUN [--config.KEY=VALUE ...]" >&2
  exit 2
fi
tpu=$1 zone=$2 wheel=$3
shift 3
train_flags=$(printf '%q ' "$@")
config_flags=$(for flag; do [[ $flag == --workdir=* ]] || printf '%q ' "$flag"; done)
run=$(printf %s "$train_flags" | cksum | cut -d' ' -f1)
pause=${POLL_SECONDS:-60} failures_left=${FAILURES:-3}

vm() { gcloud compute tpus tpu-vm "$@" --zone="$zone"; }
on_all() { vm ssh "$tpu" --worker=all --command="$1"; }

start() {
  vm scp "$wheel" "$tpu": --worker=all || return
  # The VMs' own Python is too old. Without lingering, systemd removes the loader's shared memory at logout.
  on_all "set -e
    sudo loginctl enable-linger \$USER
    python3 -m pip install --quiet --user uv
    [ -d cdjax-env ] || python3 -m uv venv --python=3.12 cdjax-env
    python3 -m uv pip install --quiet --python=cdjax-env --reinstall-package=cdjax './$(basename "$wheel")[tpu]'
    cdjax-env/bin/cdjax download $config_flags" || return
  local job="cdjax-env/bin/cdjax train $train_flags; echo \$? > cdjax-$run.status"
  # The lock is taken before this returns, and lasts as long as the job.
  on_all "exec 9> cdjax.lock; flock -n 9 || exit 0; rm -f cdjax-$run.status
    nohup setsid bash -c $(printf %q "$job") >> cdjax.log 2>&1 < /dev/null &"
}

# A line for each host: running, absent, or the exit status of its job.
states() {
  on_all "if ! flock -n cdjax.lock true; then echo running; else cat cdjax-$run.status 2> /dev/null || echo absent; fi"
}

fail_once() {
  ((failures_left-- > 0)) || { on_all 'tail -n 20 cdjax.log' >&2; exit 1; }
}

attached=false
while true; do
  case $(vm describe "$tpu" --format='value(state)' 2> /dev/null || echo MISSING) in
    READY)
      if found=$(states) && ! grep -q running <<< "$found"; then
        grep -qvx 0 <<< "$found" || { echo "The run has finished."; exit 0; }
        # Only an error counts against the run: not a new VM, nor a stop that saved.
        if $attached && ! grep -qxE 'absent|143' <<< "$found"; then fail_once; fi
        echo "Starting the run."
        start || fail_once
      fi
      attached=true
      ;;
    PREEMPTED | TERMINATED | MISSING)
      echo "The slice is gone."
      [[ -z ${RECREATE:-} ]] || bash -c "$RECREATE" || true
      ;;
  esac
  sleep "$pause"
done
