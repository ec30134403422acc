"""Options: which method they choose, and that flags, job files and Python agree on them."""

import pytest

import tbmor

CHAINS = {"right": [tbmor.Chain([1j])]}


@pytest.mark.parametrize("option", [{"two_sided": True}, {"points": 8}])
def test_an_option_that_auto_can_obey_leaves_the_method_alone(option):
    result = tbmor.reduce_with_report(tbmor.example("heated-rod", 30), band=(0.1, 10), **option)
    assert result.settings.kind == "auto" and result.estimate.reached


@pytest.mark.parametrize(
    ("options", "flag"),
    [
        ({"levels": 3}, "--levels"),
        ({"method": "auto", "derivatives": 1}, "--derivatives"),
        ({"method": "stt", "tolerance": 1e-3}, "--tolerance"),
        ({"method": "mtx", "input_range": (0, 1)}, "--input-range"),
        ({"method": "sft", "field": True}, "--field"),
        (CHAINS | {"points": 3}, "--points"),
        (CHAINS | {"two_sided": True}, "--two-sided"),
    ],
)
def test_an_option_that_the_method_cannot_obey_is_refused(options, flag):
    with pytest.raises(tbmor.InputError, match=f"cannot obey {flag}"):
        tbmor.reduce(tbmor.example("heated-rod", 30), **options)
