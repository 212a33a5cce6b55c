#!/bin/sh
# Denoise a cohort in ten parts:  sbatch examples/cohort.slurm cohort denoised
# After a failure or a time-out, submit it again, whole or in part (sbatch --array=3 ...). Finished scans are skipped.
#SBATCH --job-name=ctdenoise
#SBATCH --array=1-10
#SBATCH --cpus-per-task=4
#SBATCH --mem=8G
#SBATCH --time=02:00:00

# Keep this the same as --array above. SLURM's own count would be wrong when only some tasks are submitted again.
SHARDS=${SHARDS:-10}

# Under SGE, use $SGE_TASK_ID.
exec ctdenoise batch "$1" --output-dir "$2" --shard "$SLURM_ARRAY_TASK_ID/$SHARDS"
