"""Every adversary against one run of a peer algorithm."""

from functools import partial

from fedsparse.attacks.audit import Audit, MatrixAttacks
from fedsparse.attacks.by_name import add_site_findings
from fedsparse.attacks.facts import facts
from fedsparse.attacks.methods import moments, unwinding
from fedsparse.attacks.outsider_runs import audit_outsiders
from fedsparse.attacks.views.peers import PeerTranscript
from fedsparse.attacks.views.view import Public

_ATTACKS: MatrixAttacks = {"least-squares": unwinding.plain, "unwinding": unwinding.unwind}


def audit_peer_run(audit: Audit, transcript: PeerTranscript, other: Public | None) -> None:
    together = [transcript.view(site) for site in transcript.sites]
    for view in together:
        audit.truth.compare_with(view)
    for site, view in zip(transcript.sites, together, strict=True):
        alone = transcript.view(site, transcript.best_placed(site))
        audit.set_up("neighbour", alone, partial(moments.read_set_up, alone))
        audit.attack("neighbour", alone, _ATTACKS)
        audit.set_up("neighbours", view, partial(moments.read_set_up, view))
        audit.attack("neighbours", view, _ATTACKS)
    audit_outsiders(audit, other)
    audit.state(facts(audit.public, transcript.sites, {}))
    add_site_findings(audit)
