#!/usr/bin/env bash
# Trains under Slurm, and queues itself again when the time limit or a preemption stops the run.
#
#   sbatch scripts/slurm.sh --config=fpa_whu --config.train.batch_size=16 --config.optimizer.tuned_batch_size=8
#
# Options given to sbatch override those below. `cdjax` must be on the PATH.
#SBATCH --nodes=2 --ntasks-per-node=4 --gpus-per-node=4 --cpus-per-task=8
#SBATCH --signal=TERM@120 --requeue --open-mode=append
set -u

# The early signal goes to the tasks alone. One that reaches this shell is a preemption, which Slurm queues
# again by itself, or a scancel. The shell then only waits until the tasks have saved.
ended_by_slurm=false
trap 'ended_by_slurm=true' TERM

# --wait=0: the other tasks may take their time to save once the first has ended.
# --gpu-bind=none: NCCL must see a task's peers, which --gpus-per-task would hide. cdjax deals out the GPUs.
# --cpus-per-task: since Slurm 22.05, srun may not inherit it from sbatch.
srun --wait=0 --kill-on-bad-exit=0 --gpu-bind=none ${SLURM_CPUS_PER_TASK:+--cpus-per-task=$SLURM_CPUS_PER_TASK} \
  cdjax train "$@"
status=$?

if ((status == 143)) && ! $ended_by_slurm; then
  scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
