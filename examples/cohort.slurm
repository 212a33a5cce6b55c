#!/bin/sh
# Denoise a cohort in ten parts:  sbatch examples/cohort.slurm cohort denoised
# Submit it again after a failure or a time-out; finished scans are skipped.
#SBATCH --job-name=ctdenoise
#SBATCH --array=1-10
#SBATCH --cpus-per-task=4
#SBATCH --mem=8G
#SBATCH --time=02:00:00

# Under SGE, use $SGE_TASK_ID/$SGE_TASK_LAST.
exec ctdenoise batch "$1" --output-dir "$2" --shard "$SLURM_ARRAY_TASK_ID/$SLURM_ARRAY_TASK_MAX"
