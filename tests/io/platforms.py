"""One FMU for three platforms. It is slow and needs Wine, so scripts/test-platforms runs it."""

import os
import re
import struct
import subprocess
import sys
import zipfile
from pathlib import Path

import fmpy
import numpy as np
import pytest
import thermal
from fmpy.validation import validate_fmu
from support import cli

import tbmor


@pytest.mark.parametrize("laws", [thermal.PRODUCTS, thermal.FEEDBACK], ids=["exact", "feedback"])
def test_windows_gives_the_outputs_of_linux(here, laws):
    tbmor.save(thermal.part(laws, 5), "model.h5")
    cli("convert model.h5 unit.fmu --platforms win64,linux64,darwin64", timeout=600)
    assert validate_fmu("unit.fmu") == []
    zipfile.ZipFile("unit.fmu").extractall()
    both = struct.unpack_from(">2I", Path("binaries/darwin64/unit.dylib").read_bytes())
    assert both == (0xCAFEBABE, 2)
    versions = re.findall(rb"GLIBC_2\.(\d+)", Path("binaries/linux64/unit.so").read_bytes())
    assert max(map(int, versions)) <= 17
    needed = set(re.findall(rb"[\w-]+\.dll", Path("binaries/win64/unit.dll").read_bytes()))
    assert all(re.match(rb"api-ms-win-|KERNEL32|unit", name) for name in needed), needed

    description = fmpy.read_model_description("unit.fmu")
    flags = [f"-I{next(Path(fmpy.__file__).parent.rglob('fmi2Functions.h')).parent}"]
    for kind in ("input", "output"):
        places = [x.valueReference for x in description.modelVariables if x.causality == kind]
        flags.append(f"-D{kind.upper()}S={','.join(map(str, places))}")
    flags.append(Path(__file__).with_name("master.c"))
    zig = [sys.executable, "-m", "ziglang", "cc", "-target", "x86_64-windows-gnu"]
    subprocess.run([*zig, *flags, "-o", "master.exe"], check=True)
    subprocess.run(["cc", *flags, "-ldl", "-o", "master"], check=True)

    def outputs(*words):
        settings = os.environ | {"WINEPREFIX": str(here / "wine"), "WINEDEBUG": "-all"}
        text = subprocess.check_output([*words, description.guid], env=settings, timeout=300)
        return np.loadtxt(text.splitlines())

    linux = outputs("./master", "binaries/linux64/unit.so")
    windows = outputs("wine", "master.exe", "binaries/win64/unit.dll")
    print("largest relative gap:", gap := abs(windows / linux - 1).max())
    assert np.ptp(linux) > 20 and gap < 1e-10


def test_apple_processors_have_a_platform_of_their_own(here):
    tbmor.save(thermal.part(thermal.PRODUCTS, 3), "unit.fmu", platforms="aarch64-darwin")
    with zipfile.ZipFile("unit.fmu") as archive:
        for folder in ("aarch64-darwin", "darwin64"):
            header = struct.unpack_from("<2I", archive.read(f"binaries/{folder}/unit.dylib"))
            assert header == (0xFEEDFACF, 0x0100000C)  # Mach-O, for ARM64
