"""Score the real spectra with the scoreboard that comes with them.

The sets and `scoreboard.py` lie beside the folder MCCAVI_DATA.
"""

import os
import subprocess
import sys
from pathlib import Path


def main() -> int:
    shared = Path(os.environ.get("MCCAVI_DATA", "")).resolve().parent
    if not os.environ.get("MCCAVI_DATA") or not (shared / "scoreboard.py").exists():
        print("Skipped: it needs the real spectra beside MCCAVI_DATA.")
        return 0
    environment = os.environ | {"MCCAVI": str(Path(sys.executable).with_name("mccavi"))}
    command = [sys.executable, shared / "scoreboard.py"]
    alone = subprocess.call(command, env=environment)
    print("With --cohort:", flush=True)
    return alone or subprocess.call([*command, "cohort", "replicates", "--", "--cohort"], env=environment)


if __name__ == "__main__":
    sys.exit(main())
