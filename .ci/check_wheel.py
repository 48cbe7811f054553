"""Run with the Python of an environment that holds the wheel: is it whole, and does it solve?"""

import json
import subprocess
import sys
from pathlib import Path

import meanfield_cli

source, installed = Path(sys.argv[1]), Path(meanfield_cli.__file__).parent
assert not installed.is_relative_to(source), "the source tree was imported, not the wheel"
for folder, target in (
    (source / "meanfield_cli", installed),
    (source / "conf", installed / "conf"),
):
    for path in folder.rglob("*"):
        if path.suffix in (".py", ".yaml", ".csv"):
            assert (target / path.relative_to(folder)).exists(), f"the wheel lacks {path}"

command = [Path(sys.executable).with_name("mfsolve"), "problem=systemic", "net=deepset", "N=1000"]
subprocess.run([*command, "hydra.run.dir=run"], check=True)
result = json.loads(Path("run/result.json").read_text())
assert result["status"] == "ok", result
assert abs(result["value"] / 0.291274 - 1) < 0.0025, result
