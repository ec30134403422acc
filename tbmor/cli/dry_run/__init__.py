"""``tbmor run --dry-run``: the plan of a job, its memory and its time, on any machine."""
