"""Run every benchmark, or those named, and print Markdown tables. Use a quiet machine."""

import subprocess
import sys
from pathlib import Path

NAMES = ("paper", "capacities", "few_caches", "evidence", "simulate", "catalogue", "fit", "sweep")

if __name__ == "__main__":
    for name in sys.argv[1:] or NAMES:
        print(
            f"\n## {name}\n\n| Work | Target | Measured | |\n| --- | --- | --- | --- |", flush=True
        )
        subprocess.run([sys.executable, Path(__file__).with_name(f"{name}.py")], check=True)
