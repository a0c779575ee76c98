"""The launch scripts, against fakes of every command that would leave this machine."""

import os
import subprocess

import pytest

from tests.support import REPOSITORY

CDJAX = """
[ "$1" = download ] && exit 0
printf '%s|' "$@" >> "$PLACE/calls"; echo >> "$PLACE/calls"
ending=$(sed -n "$(wc -l < "$PLACE/calls")p" "$PLACE/endings")
[ "$ending" = preempted ] && echo PREEMPTED > "$PLACE/state"
[ "$ending" = cancelled ] && kill -TERM "$(cat "$PLACE/shell")"
case $ending in preempted | cancelled) exit 143 ;; *) exit "$ending" ;; esac
"""
FAKES = {
    "cdjax": CDJAX,
    "srun": 'echo $PPID > "$PLACE/shell"; while [[ $1 == --* ]]; do echo $1; shift; done > srun; "$@"',
    "scontrol": 'echo "$@" >> "$PLACE/scontrol"',
    "sudo": 'echo "$@" >> "$PLACE/sudo"',
    "python3": '[[ $* != *" venv "* ]] || { mkdir -p cdjax-env/bin; cp "$PLACE/bin/cdjax" cdjax-env/bin; }',
    "gcloud": """
        case $4 in
          describe) cat "$PLACE/state" ;;
          scp) cp "$5" "$PLACE/vm" ;;
          ssh) cd "$PLACE/vm" && bash -c "${7#--command=}" ;;
        esac""",
}
FLAGS = ["--config=quick", "--config.data.root=my data", "--workdir=gs://bucket/run"]


@pytest.fixture
def launch(tmp_path):
    for folder in ("bin", "vm"):
        (tmp_path / folder).mkdir()
    for name, body in FAKES.items():
        (tmp_path / "bin" / name).write_text(f"#!/usr/bin/env bash\n{body}\n")
        (tmp_path / "bin" / name).chmod(0o755)
    (tmp_path / "state").write_text("READY")
    (tmp_path / "cdjax.whl").touch()

    def launch(script, arguments, *endings):
        (tmp_path / "endings").write_text("\n".join(endings))
        environment = {
            "PATH": f"{tmp_path / 'bin'}:{os.environ['PATH']}",
            "PLACE": str(tmp_path),
            "SLURM_JOB_ID": "7",
            "SLURM_CPUS_PER_TASK": "6",
            "POLL_SECONDS": "0.1",
            "FAILURES": "1",
            "RECREATE": 'sleep 0.2; rm -r "$PLACE"/vm/*; echo READY > "$PLACE/state"',
        }
        command = [REPOSITORY / "scripts" / script, *arguments]
        status = subprocess.run(
            command, cwd=tmp_path, env=environment, capture_output=True, timeout=60
        ).returncode
        return status, (tmp_path / "calls").read_text().splitlines() if (tmp_path / "calls").exists() else []

    return launch


@pytest.mark.parametrize(
    ("ending", "status", "requeued"),
    [("143", 143, True), ("0", 0, False), ("1", 1, False), ("cancelled", 143, False)],
)
def test_slurm_requeues_at_the_time_limit_alone(launch, tmp_path, ending, status, requeued):
    assert launch("slurm.sh", FLAGS, ending) == (status, [f"train|{'|'.join(FLAGS)}|"])
    assert [path.read_text() for path in tmp_path.glob("scontrol")] == ["requeue 7\n"] * requeued


def test_slurms_tasks_get_their_cores_and_see_their_peers(launch, tmp_path):
    launch("slurm.sh", FLAGS, "0")
    assert {"--cpus-per-task=6", "--gpu-bind=none"} <= set((tmp_path / "srun").read_text().split())


def test_a_pod_is_set_up_anew_after_each_preemption(launch, tmp_path):
    found = launch("tpu_pod.sh", ["tpu", "zone", "cdjax.whl", *FLAGS], "preempted", "143", "preempted", "0")
    assert found == (0, [f"train|{'|'.join(FLAGS)}|"] * 4)
    assert "enable-linger" in (tmp_path / "sudo").read_text()


def test_a_pod_gives_up_on_a_run_that_keeps_failing(launch):
    status, calls = launch("tpu_pod.sh", ["tpu", "zone", "cdjax.whl", *FLAGS], *"1111")
    assert (status, len(calls)) == (1, 2)


def test_a_pod_needs_a_workdir_that_outlives_it(launch):
    assert launch("tpu_pod.sh", ["tpu", "zone", "cdjax.whl", "--config=quick"]) == (2, [])
