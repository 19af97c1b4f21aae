"""Starting `fedsparse` as a fork of a template, which has done little but the imports.

Imports are most of what a party of a small job costs. A fork is a process like any other: it has
its own arguments, folder and environment, takes signals, and runs `main` to the interpreter's end.
But all forks of a template have the same hash seed and the same modules loaded, so each command
also has tests that start it afresh.
"""

import atexit
import gc
import importlib
import json
import os
import subprocess
import sys
from functools import cache


@cache
def _template(python_path):
    """One for each release, which PYTHONPATH chooses."""
    template = subprocess.Popen(
        [sys.executable, "-P", __file__],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=os.environ | {"PYTHONPATH": python_path},
        text=True,
    )
    atexit.register(template.communicate)
    return template


def _ask(template, request):
    print(json.dumps(request), file=template.stdin, flush=True)
    return json.loads(template.stdout.readline())


def start(arguments, log, cwd, env):
    """Gives the fork's id, and a function for its exit status, which is None while it runs."""
    template = _template(env.get("PYTHONPATH", ""))
    pid = _ask(template, [list(map(str, arguments)), str(log), str(cwd), dict(env)])
    return pid, lambda: _ask(template, pid)


def _serve():
    """Returns only in a fork, with the request for it."""
    for request in map(json.loads, sys.stdin):
        if isinstance(request, int):
            ended, status = os.waitpid(request, os.WNOHANG)
            answer = os.waitstatus_to_exitcode(status) if ended else None
        elif not (answer := os.fork()):
            return request
        print(json.dumps(answer), flush=True)
    sys.exit()


def _build(schema):
    """Each fork would otherwise build the validators that it uses."""
    for subclass in schema.__subclasses__():
        subclass.model_rebuild(raise_errors=False)
        _build(subclass)


def _take_on(arguments, log, cwd, env):
    with open(os.devnull) as nothing, open(log, "a") as output:
        for place, file in enumerate((nothing, output, output)):
            os.dup2(file.fileno(), place)
    os.chdir(cwd)
    os.environ.clear()
    os.environ.update(env)
    sys.argv[1:] = arguments


if __name__ == "__main__":
    import scipy.linalg  # noqa: F401

    import fedsparse
    from fedsparse.cli import client, main, peer, run, server  # noqa: F401
    from fedsparse.protocol.schema import Schema

    _build(Schema)
    # A collection in a fork would touch, and so copy, every page that it shares.
    gc.freeze()
    _take_on(*_serve())
    # The package sets some variables when it is imported, and the environment is a new one.
    importlib.reload(fedsparse)
    main.main()
