#!/bin/bash
# A reduction on one node.
#
#   sbatch jobs/one-node.sbatch [JOB.toml [flags]]
#
# Submit from the clone, or set TBMOR_JOBS to this folder. resume.sh has the other variables.
#SBATCH --job-name=tbmor
#SBATCH --nodes=1
#SBATCH --ntasks=16
#SBATCH --mem=52G
#SBATCH --time=00:30:00
#SBATCH --signal=USR1@300
#SBATCH --requeue
#SBATCH --open-mode=append
set -eu
. "${TBMOR_JOBS:=$SLURM_SUBMIT_DIR/jobs}/resume.sh"

reduce "${1:-$TBMOR_JOBS/one-node.toml}" "${@:2}"
