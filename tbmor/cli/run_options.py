"""The options of ``tbmor run`` that the Python interface does not have."""

import math
from dataclasses import dataclass
from typing import Annotated

from tbmor.options import schema, values
from tbmor.options.declaration import Option, switch

DEFAULT_OUTPUT = "tbmor-output"


@dataclass(frozen=True)
class Output:
    """Where a run writes, and what."""

    directory: Annotated[
        str,
        Option(
            f"receives rom.h5 and report.json (default {DEFAULT_OUTPUT})",
            schema.path,
            "DIR",
            read_word=str,
            flag="--output",
        ),
    ] = DEFAULT_OUTPUT
    save_bases: Annotated[bool, switch("also write V and W to bases.h5")] = False
    checkpoints: Annotated[bool, switch("save each finished point, and resume (default: on)")] = (
        True
    )


@dataclass(frozen=True)
class TimeLimit:
    """How long a run may take, in seconds."""

    wall_time: Annotated[
        float,
        Option(
            "stop in time to resume; in seconds, or as in 90m or 1:30:00", values.duration, "TIME"
        ),
    ] = math.inf
