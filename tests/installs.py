"""Installs tomrl as a user would, then trains, exports and serves. `make installs` runs this.

Each Python gets two empty environments outside the checkout: one for a wheel with every extra, and
one for the git URL with only the extras that this needs. Both hold the last commit.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
EXTRAS = {"wheel": "all", "git": "export,surveyor"}
SMALL = (
    "--updates=600 --envs=8 --batch_size=16 --width=16 --reference_episodes=16 "
    "--episodes=16 --auditor_episodes=16 --auditor_steps=10"
)
STEPS = 5
SHOWN = "jax", "flax", "orbax-checkpoint", "jax2onnx", "onnxruntime", "numpy"
ENVIRONMENT = {k: v for k, v in os.environ.items() if k not in ("PYTHONPATH", "VIRTUAL_ENV")}


def run(folder: Path, *command: str | Path) -> str:
    done = subprocess.run(command, cwd=folder, env=ENVIRONMENT, capture_output=True, text=True)
    if done.returncode or "Traceback" in done.stderr:
        sys.exit(f"{' '.join(map(str, command))} failed:\n{done.stdout}{done.stderr}")
    return done.stdout


def install(folder: Path, python: str, source: str) -> Path:
    """Returns the folder of the new environment's programs."""
    run(folder, python, "-m", "venv", "environment")
    programs = folder / "environment" / "bin"
    url = "git+" + ROOT.as_uri().replace("//", "//localhost", 1)  # An older pip needs the host.
    url += "@" + run(ROOT, "git", "rev-parse", "HEAD").strip()
    if source == "wheel":
        run(folder, programs / "pip", "wheel", "--no-deps", url)
        url = next(folder.glob("tomrl-*.whl")).as_uri()
    run(folder, programs / "pip", "install", "--no-compile", f"tomrl[{EXTRAS[source]}] @ {url}")
    run(folder, programs / "pip", "check")
    return programs


def use(folder: Path, tomrl: Path) -> None:
    run(folder, tomrl, "train", "--scenario=marine", "--out=run", *SMALL.split())
    run(folder, tomrl, "export", "--run=run", "--out=boat.onnx", "--force")
    command = str(tomrl), "emulate", "--scenario=marine", "--lockstep"
    with subprocess.Popen(command, cwd=folder, env=ENVIRONMENT, stdout=subprocess.PIPE) as boat:
        try:
            assert boat.stdout
            url = (boat.stdout.readline().decode().split() or ["no emulator"])[-1]
            flags = "--policy=boat.onnx", f"--robot={url}", f"--steps={STEPS}", "--out=flight"
            run(folder, tomrl, "serve", *flags, "--tokens=none", "--patience=inf")
        finally:
            boat.terminate()
    if (steps := json.loads((folder / "flight" / "flight.json").read_text())["steps"]) != STEPS:
        sys.exit(f"the flight took {steps} steps, not {STEPS}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pythons", nargs="+")
    parser.add_argument("--source", choices=list(EXTRAS), help="Only this one.")
    asked = parser.parse_args()
    if missing := [python for python in asked.pythons if not shutil.which(python)]:
        sys.exit(f'{missing[0]} is not installed; name others, as in PYTHONS="python3.12"')
    for python in asked.pythons:
        for source in [asked.source] if asked.source else EXTRAS:
            with tempfile.TemporaryDirectory() as name:
                programs = install(folder := Path(name), python, source)
                pins = run(folder, programs / "pip", "list", "--format=freeze").split()
                print(python, source, *(p for p in pins if p.split("==")[0] in SHOWN), flush=True)
                use(folder, programs / "tomrl")
                print("  trained, exported and served", flush=True)


if __name__ == "__main__":
    main()
