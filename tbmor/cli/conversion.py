"""``tbmor convert``."""

import argparse
from dataclasses import replace
from pathlib import Path

from tbmor.cli.heat_fitting import fitted_source
from tbmor.cli.session import Session
from tbmor.engines.team import Team
from tbmor.io.models.files import encode_model


def convert(arguments: argparse.Namespace, session: Session) -> int:
    source = fitted_source(session, arguments)
    target = Path(arguments.target)
    alone = replace(session, team=Team())

    def write() -> None:
        system = alone.read(source).system
        session.writer.refuse_input(target)
        remarks: list[str] = []
        session.writer.write(encode_model(system, target, arguments.platforms, remarks))
        for remark in remarks:
            session.console.warn(remark)

    session.team.first(write)
    session.console.note(f"written: {arguments.target}")
    return 0
