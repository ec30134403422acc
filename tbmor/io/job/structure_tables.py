"""The entries of a job file's ``bilinear`` list that describe dampers and springs."""

from typing import Any

from tbmor.errors import InputError
from tbmor.io.job.heat_tables import bilinear_entry, formula
from tbmor.options import schema
from tbmor.systems.mechanics import POWERS


def element_or_film(value: Any) -> dict[str, Any]:
    """A damper or a spring has its place as its ``matrix``, and its kind as its ``element``."""
    keys = [key.strip().lower() for key in schema.expect(value, dict, "a table")]
    kinds = [kind for kind in POWERS if kind in keys]
    if not kinds:
        return bilinear_entry(value)
    if len(kinds) > 1:
        raise InputError("an entry is either a damper or a spring; give each its own")
    entry = schema.table(value, {"coefficient": formula, kinds[0]: schema.text})
    schema.require(entry, "coefficient")
    return {"coefficient": entry["coefficient"], "matrix": entry[kinds[0]], "element": kinds[0]}
