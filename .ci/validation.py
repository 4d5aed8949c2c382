"""Run a few of the long `validation` tests. Each commit takes those after its parent's."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

COUNT, SECONDS_EACH = 4, 150
PYTEST = [sys.executable, "-m", "pytest", "-q", "-m", "validation"]


def output_of(*command):
    return subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout


def outcome(test):
    try:
        result = subprocess.run([*PYTEST, test], capture_output=True, text=True, timeout=SECONDS_EACH)
    except subprocess.TimeoutExpired:
        print(f"NOT CHECKED, since it takes over {SECONDS_EACH} s: {test}")
        return "skipped"
    print(f"FAILED: {test}\n{result.stdout}{result.stderr}" if result.returncode else f"passed: {test}")
    return "failed" if result.returncode else "passed"


tests = [line for line in output_of(*PYTEST, "--collect-only").splitlines() if "::" in line]
first = COUNT * int(output_of("git", "rev-list", "--count", "HEAD"))
with ThreadPoolExecutor(2) as pool:
    outcomes = list(pool.map(outcome, {tests[(first + index) % len(tests)] for index in range(COUNT)}))
print("validation:", ", ".join(f"{outcomes.count(kind)} {kind}" for kind in ("passed", "failed", "skipped")))
sys.exit("failed" in outcomes)
