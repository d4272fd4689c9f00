#!/usr/bin/env bash
# One run, requeued and resumed at every time limit.
#   sbatch scripts/slurm/run.sbatch [train|measure|solve] +experiment=phi4_16x8 train=paper
#SBATCH --job-name=snfrun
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
folder=("hydra.run.dir=outputs/slurm-$SLURM_JOB_ID")
for argument; do [[ $argument == resume=* ]] && folder=(); done

srun --cpus-per-task="$SLURM_CPUS_PER_TASK" "$snfrun" "$command" "${folder[@]}" "$@"
status=$?
# 140 is 128 + SIGUSR2: snfrun has checkpointed, as the time limit is near.
if ((status == 140)); then scontrol requeue "$SLURM_JOB_ID"; fi
exit "$status"
