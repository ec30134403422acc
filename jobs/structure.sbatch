#!/bin/bash
# A 3-D structure, with 24 factorisations at a time that four ranks share each.
#
#   sbatch jobs/structure.sbatch [JOB.toml [flags]]
#
# Submit from the clone, or set TBMOR_JOBS to this folder. resume.sh has the other variables.
#SBATCH --job-name=tbmor
#SBATCH --nodes=6
#SBATCH --ntasks-per-node=16
#SBATCH --mem=50G
#SBATCH --time=04:00:00
#SBATCH --signal=USR1@900
#SBATCH --requeue
#SBATCH --open-mode=append
set -eu
. "${TBMOR_JOBS:=$SLURM_SUBMIT_DIR/jobs}/resume.sh"

reduce "${1:-$TBMOR_JOBS/structure.toml}" "${@:2}"
