"""G1 and G2 take every channel for zero, which says nothing of a model whose laws forbid that."""

import json
from pathlib import Path

import thermal
from support import in_process

import tbmor


def test_validate_leaves_out_the_transfer_functions_of_a_model_with_laws(here):
    tbmor.save(thermal.part(thermal.PRODUCTS, 4), "part.h5")
    in_process("run --model part.h5 --input-range P=0:40,flow=1:4,T_air=270:320 --band 1e-3 2")
    said = in_process("validate tbmor-output --grid 4 --sweeps 0 --poles 0")
    found = json.loads(Path("tbmor-output/validation.json").read_text())
    assert [found[key] for key in ("err_G1", "err_G2", "err_channel")] == [None] * 3
    assert found["within_tolerance"] and 0 < found["err_range"] < 1e-3
    assert "The tolerance is held" in said and "G1" not in said
    assert not list(Path("tbmor-output").glob("G?.png"))
