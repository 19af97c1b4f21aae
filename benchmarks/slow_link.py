"""Runs over a simulated link for each site, of 10 Mbit/s with 150 ms each way."""

import asyncio
import json
import os
import re
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import suppress
from functools import partial
from pathlib import Path

from common import ROOT, hapmap_folder, report
from fedsparse.launch.children import free_addresses

sys.path.insert(0, str(ROOT / "tests"))
from omics import write_hapmap

DELAY, BYTES_A_SECOND = 0.15, 10e6 / 8
FEDSPARSE = [sys.executable, "-P", "-m", "fedsparse"]


async def carry(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    """One direction: bytes enter the line at its speed, and leave it after the delay."""
    loop = asyncio.get_running_loop()
    free_at = loop.time()
    with suppress(OSError):
        while data := await reader.read(2**14):
            free_at = max(free_at, loop.time()) + len(data) / BYTES_A_SECOND
            loop.call_at(free_at + DELAY, writer.write, data)
            await asyncio.sleep(max(free_at - loop.time() - DELAY / 3, 0))
    loop.call_at(max(free_at, loop.time()) + 2 * DELAY, writer.close)


async def join(port: int, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    try:
        far_reader, far_writer = await asyncio.open_connection("127.0.0.1", port)
    except OSError:
        writer.close()
        return
    await asyncio.gather(carry(reader, far_writer), carry(far_reader, writer))


def slow_way_to(address: str) -> str:
    loop, forward = asyncio.new_event_loop(), partial(join, int(address.split(":")[1]))
    listener = loop.run_until_complete(asyncio.start_server(forward, "127.0.0.1", 0))
    threading.Thread(target=loop.run_forever, daemon=True).start()
    return f"127.0.0.1:{listener.sockets[0].getsockname()[1]}"


def run(files: list[Path], *job: str) -> dict:
    names, (address,) = [f"site{k}" for k in range(len(files))], free_addresses(1)
    with tempfile.TemporaryDirectory() as folder:
        start = partial(
            subprocess.Popen,
            cwd=folder,
            env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )
        sites = f"--sites={','.join(names)}"
        start([*FEDSPARSE, "certs", "init", "keys", sites]).communicate()
        began, slow = time.perf_counter(), slow_way_to(address)
        common = ["--certs=keys", sites, f"--listen={address}", "--out=out"]
        parties = [start([*FEDSPARSE, "server", *common, *job])]
        for name, file in zip(names, files, strict=True):
            own = [file, "--certs=keys", f"--name={name}", f"--out={name}"]
            parties.append(start([*FEDSPARSE, "client", *own, f"--server={slow}"]))
        said, *_ = [party.communicate()[0] for party in parties]
        seconds = time.perf_counter() - began
        result = json.loads(Path(folder, "out/result.json").read_text())
    forecast = re.search(r"probably take (from [^.]*)", said)
    figures = {"seconds": round(seconds), "rounds": result["rounds"]}
    figures |= {"MB sent": round(result["bytes_sent"] / 1e6, 1)}
    return figures | {"the server's forecast": forecast and forecast[1]}


def main() -> None:
    figures = {}
    if heart := sorted(Path(os.environ.get("FEDSPARSE_DATA", "")).glob("heart/*.data")):
        figures["heart, nystrom"] = run(heart, "--algorithm=nystrom")
        figures["heart, dssal1"] = run(heart)
    if source := hapmap_folder():
        with tempfile.TemporaryDirectory() as scratch:
            files = write_hapmap(source, Path(scratch))
            figures["HapMap"] = run(files, "--algorithm=nystrom", "--mu=0")
    report("slow_link", figures)


if __name__ == "__main__":
    main()
