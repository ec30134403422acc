#!/bin/bash
# A sweep as a job array: each task reduces to the order that is its index.
#
#   sbatch jobs/sweep.sbatch [JOB.toml [flags]]
#
# Submit from the clone, or set TBMOR_JOBS to this folder. resume.sh has the other variables.
#SBATCH --job-name=tbmor
#SBATCH --array=20-100:20
#SBATCH --nodes=1
#SBATCH --ntasks=6
#SBATCH --mem=3G
#SBATCH --time=00:15:00
#SBATCH --signal=USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append
set -eu
. "${TBMOR_JOBS:=$SLURM_SUBMIT_DIR/jobs}/resume.sh"

order=$SLURM_ARRAY_TASK_ID
reduce "${1:-$TBMOR_JOBS/sweep.toml}" "${@:2}" --order "$order" \
    --output "${TBMOR_SWEEP:-tbmor-output/sweep}/order-$order"
