"""Killing parties at random moments, and restarting them."""

import time

from support import lines_in, wait_for


def run_with_kills(net, starters, rng, *, kills, lines):
    """`starters` start each party, given more flags. The first party's ledger, which has `lines`
    lines when the run ends, is the clock. Returns who was killed."""
    first = next(iter(starters))
    clock = net.out / (first if first == "server" else f"sites/{first}")
    parties = {name: start() for name, start in starters.items()}
    victims = []
    # The last kill always comes early enough to find the run still going.
    for moment in sorted(rng.integers(0, int(0.8 * lines), kills)):
        wait_for(lambda: lines_in(clock) >= moment)  # noqa: B023
        time.sleep(rng.uniform(0, 0.01))
        victims.append(name := str(rng.choice(list(parties))))
        parties[name].kill()
        parties[name].wait()
        parties[name] = starters[name]("--resume")
    for party in parties.values():
        party.ends(0, seconds=400)
    return victims


def server_parties(net, *job):
    starters = {"server": lambda *more: net.server(*job, *more)}
    return starters | {n: lambda *more, n=n: net.client(n, *net.opt_in(), *more) for n in net.files}


def peer_parties(net, *job):
    return {n: lambda *more, n=n: net.peer(n, *job, *net.opt_in(), *more) for n in net.files}
