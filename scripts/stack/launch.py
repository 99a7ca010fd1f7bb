"""Runs mpiexec, so that Ctrl-C ends the job with status 130. mpiexec by itself gives 1, which means a fault.

Usage: launch.py MESSAGE COMMAND...
"""

import ctypes
import signal
import subprocess
import sys

#: Asks Linux to signal a process when its parent ends.
PR_SET_PDEATHSIG = 1
#: What batch queues send, and mpiexec hands on or obeys.
FORWARDED = (signal.SIGTERM, signal.SIGHUP, signal.SIGUSR1, signal.SIGUSR2)


def prepare_child() -> None:
    """mpiexec must hear of a Ctrl-C only once, since a second signal makes it abandon its ranks. Nor may it outlive
    this process, if that is killed."""
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(PR_SET_PDEATHSIG, signal.SIGKILL)


def main(message: str, *command: str) -> int:
    job = subprocess.Popen(command, preexec_fn=prepare_child, close_fds=False)
    for number in FORWARDED:
        if signal.getsignal(number) is not signal.SIG_IGN:
            signal.signal(number, lambda received, _: job.send_signal(received))
    try:
        status = job.wait()
    except KeyboardInterrupt:
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        job.terminate()
        job.wait()
        print(message, file=sys.stderr)
        return 128 + signal.SIGINT
    return status if status >= 0 else 128 - status


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
