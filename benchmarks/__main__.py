"""Print the benchmarks as Markdown tables. Run them on a machine that is otherwise idle."""

import argparse
import os
import platform

from benchmarks import sections
from benchmarks.isolation import isolated

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("names", nargs="*", help=f"any of {', '.join(sections.ALL)}; by default all")
names = parser.parse_args().names
if unknown := set(names) - set(sections.ALL):
    parser.error(f"there is no section {min(unknown)}; choose from {', '.join(sections.ALL)}")

print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}")
device = isolated("runs.device")
print(
    f"TensorFlow {device['version']} runs on: {device['name']}. Peers and peak memory: the CPU's."
)
for name in names or sections.ALL:
    section = sections.ALL[name]
    print(f"\n## {section.__doc__}\n")
    for place, row in enumerate(section()):
        print("| " + " | ".join(row) + " |", flush=True)
        if place == 0:
            print("|---" * len(row) + "|")
