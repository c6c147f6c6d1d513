"""What importing sm_synth adds to the import of statsmodels.api."""

import os
import statistics
import subprocess
import sys
import tempfile

from common import finish

CODE = """
import time
start = time.perf_counter()
import statsmodels.api
middle = time.perf_counter()
import sm_synth, sm_synth.formula.api
print(middle - start, time.perf_counter() - middle)
"""

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as cache:  # the first run compiles, as pip does
        env = os.environ | {"PYTHONPYCACHEPREFIX": cache, "PYTHONDONTWRITEBYTECODE": ""}
        runs = [subprocess.check_output([sys.executable, "-c", CODE], env=env) for _ in range(12)]
    columns = zip(*map(bytes.split, runs[1:]), strict=True)
    base, added = (statistics.median(map(float, times)) for times in columns)
    print(f"statsmodels.api {base:.3f} s; sm_synth adds {added:.3f} s, {added / base:.0%}")
    finish({"at most 20% more": added <= 0.2 * base})
