"""Runs the checks on the packages in WORK/dist. tools/test-systems.sh starts it."""

import re
import subprocess
import sys
import textwrap
from pathlib import Path

from .checks import checks
from .system import SYSTEMS, Failure, Visit


def main(work: Path, pattern: str) -> int:
    (tarball,) = work.glob("dist/tracemalloc-[0-9]*.tar.gz")
    (work / "prefix").mkdir(exist_ok=True)
    subprocess.run(
        ["tar", "-xf", tarball, "-C", work / "prefix", "--strip-components=1"], check=True
    )

    passed = failed = 0
    for system in SYSTEMS:
        visit = Visit(system, work)
        for name, check in checks(system).items():
            title = f"{system.name} {name}"
            if not re.search(pattern, title):
                continue
            try:
                check(visit)
            except Failure as failure:
                failed += 1
                print(f"FAILED  {title}\n{textwrap.indent(str(failure), ' ' * 10)}", flush=True)
            else:
                passed += 1
                print(f"ok      {title}", flush=True)
    print(f"{passed} passed, {failed} failed")
    return 1 if failed or not passed else 0


sys.exit(main(Path(sys.argv[1]), sys.argv[2]))
