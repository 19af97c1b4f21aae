"""What a protected run of peers adds to a server's: the neighbours, and a leader with rows."""

from fedsparse.algorithms.peers.graph import Graph
from fedsparse.attacks.audit import Audit
from fedsparse.attacks.findings import Finding
from fedsparse.attacks.server_runs import SERVER_ATTACKS, attack_passively, with_own_rows
from fedsparse.attacks.views.tree import TreeTranscript


def audit_relays(audit: Audit, transcript: TreeTranscript) -> None:
    """After `audit_server_run`."""
    job = transcript.job
    assert job.peers is not None
    graph = Graph(len(job.sites), job.peers.edges)
    with_own_rows(audit, transcript, job.sites[0])
    if len(job.sites) == 2:
        helped = _helped(audit, job.sites[1])
        audit.state(finding.having(adversary="server") for finding in helped)
    for site in transcript.sites:
        own = job.sites.index(site)
        if len(graph.neighbours[own]) < len(job.sites) - 1:
            attack_passively(audit, "neighbours", transcript.site_to_server(site), SERVER_ATTACKS)
            continue
        # Its neighbours are all the others. Without the first peer they lack most of the sums.
        for finding in _helped(audit, site):
            if not own and finding.target != "moments":
                note = "They are all the other sites, and see some of the pooled sums."
                finding = Finding(
                    site=site,
                    adversary="neighbours",
                    attack="subtraction",
                    target=finding.target,
                    note=note,
                    records=0 if finding.target == "record" else None,
                )
            finding = finding.having(adversary="neighbours")
            if finding not in audit.findings:
                audit.findings.append(finding)


def _helped(audit: Audit, site: str) -> list[Finding]:
    return [f for f in audit.findings if f.adversary == "server-and-sites" and f.site == site]
