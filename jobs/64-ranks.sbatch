#!/bin/bash
# A reduction on 64 ranks, with all the memory of their nodes.
#
#   sbatch jobs/64-ranks.sbatch [JOB.toml [flags]]
#
# Submit from the clone, or set TBMOR_JOBS to this folder. resume.sh has the other variables.
#SBATCH --job-name=tbmor
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=16
#SBATCH --mem=0
#SBATCH --time=08:00:00
#SBATCH --signal=USR1@900
#SBATCH --requeue
#SBATCH --open-mode=append
set -eu
. "${TBMOR_JOBS:=$SLURM_SUBMIT_DIR/jobs}/resume.sh"

reduce "${1:-$TBMOR_JOBS/64-ranks.toml}" "${@:2}"
