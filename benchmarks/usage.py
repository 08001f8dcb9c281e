"""Run a command, and then print a last line with its time, its busy cores and its peak memory.

Linux starts a process's peak memory at that of its parent. So the parent is this small script.
"""

import json
import os
import sys
import time

if __name__ == "__main__":
    started = time.perf_counter()
    _, status, usage = os.wait4(os.posix_spawnp(sys.argv[1], sys.argv[1:], os.environ), 0)
    seconds = time.perf_counter() - started
    measured = {
        "seconds": seconds,
        "busy_cores": (usage.ru_utime + usage.ru_stime) / seconds,
        "peak_gb": usage.ru_maxrss / (1e9 if sys.platform == "darwin" else 1e9 / 1024),
    }
    print(f"\n{json.dumps(measured)}")
    sys.exit(os.waitstatus_to_exitcode(status))
