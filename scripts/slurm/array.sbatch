#!/usr/bin/env bash
# A sweep shared among the tasks of an array of any size; each requeues and resumes on its own.
#   sbatch --array=0-8 scripts/slurm/array.sbatch [train|measure|solve] n_ab=0,6,24 n_sb=0,6,24
#SBATCH --job-name=snfrun
#SBATCH --array=0-3
#SBATCH --ntasks=1
#SBATCH --cpus-per-task=4
#SBATCH --time=04:00:00
#SBATCH --signal=USR2@120
#SBATCH --requeue
#SBATCH --open-mode=append
##SBATCH --account=YOURS
##SBATCH --partition=YOURS

snfrun=${SNFRUN:-$(command -v snfrun || echo scripts/run)}
command=train
if [[ $1 == train || $1 == measure || $1 == solve ]]; then command=$1; shift; fi
# A task must know its place in the array, and SLURM tells it only for an even range.
step=${SLURM_ARRAY_TASK_STEP:-1}
if ((SLURM_ARRAY_TASK_MAX - SLURM_ARRAY_TASK_MIN != step * (SLURM_ARRAY_TASK_COUNT - 1))); then
    echo "snfrun: this array has gaps, so some jobs would never run." \
        "Use --array=0-$((SLURM_ARRAY_TASK_COUNT - 1))." >&2
    exit 2
fi
index=$(((SLURM_ARRAY_TASK_ID - SLURM_ARRAY_TASK_MIN) / step))

srun --cpus-per-task="$SLURM_CPUS_PER_TASK" "$snfrun" "$command" --multirun \
    --shard "$index/$SLURM_ARRAY_TASK_COUNT" "hydra.sweep.dir=outputs/slurm-$SLURM_ARRAY_JOB_ID" "$@"
status=$?
# 140 is 128 + SIGUSR2: snfrun has checkpointed, as the time limit is near.
if ((status == 140)); then scontrol requeue "${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID"; fi
exit "$status"
