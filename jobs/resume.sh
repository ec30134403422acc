# Sourced by the SLURM scripts in this folder: `reduce ARGUMENTS` runs `tbmor run` on all tasks.
#
# `#SBATCH --signal=USR1@SECONDS` reaches the tasks that long before the time limit. They stop at
# a checkpoint with status 75, and the job puts itself back in the queue, where it resumes.
# Make SECONDS longer than one factorisation, plus the minute by which SLURM may be early or late.
# Under mpiexec no signal may come, so tbmor also learns the job's end, and stops before it.
#
#   TBMOR_PYTHON    the Python that has tbmor; default: the .venv beside this folder
#   TBMOR_LAUNCHER  default: srun; some sites need "srun --mpi=pmix" or mpiexec
#   TBMOR_REQUEUES  how often a job may requeue itself; default: 20

reduce() {
    local status=0 launcher
    read -ra launcher <<<"${TBMOR_LAUNCHER:-srun}"
    if [ "$(basename "${launcher[0]}")" = srun ]; then
        # Ranks leave with 75 one by one, which is no crash. After a real one, --wait ends the rest.
        launcher+=(--kill-on-bad-exit=0 --wait=60)
    fi
    if [ -z "${SLURM_JOB_END_TIME:-}" ]; then # SLURM sets it itself from version 23.02
        SLURM_JOB_END_TIME=$(SLURM_TIME_FORMAT=%s squeue -h -j "$SLURM_JOB_ID" -o %e | head -n 1) || true
        export SLURM_JOB_END_TIME
    fi
    trap : USR1 # a signal that is sent to the whole job must not end this shell
    "${launcher[@]}" "${TBMOR_PYTHON:-$TBMOR_JOBS/../.venv/bin/python}" -m tbmor run "$@" || status=$?
    if [ "$status" -eq 75 ] && [ "${SLURM_RESTART_COUNT:-0}" -lt "${TBMOR_REQUEUES:-20}" ]; then
        # The bare id of an array's last task would requeue the whole array.
        local job=${SLURM_ARRAY_JOB_ID:+${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID}
        echo "requeueing job ${job:=$SLURM_JOB_ID}"
        scontrol requeue "$job"
    fi
    return "$status"
}
