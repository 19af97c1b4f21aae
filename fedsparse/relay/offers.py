"""What a peer does so that the roster follows from the offers that the sites really made."""

from fedsparse.errors import ProtocolError
from fedsparse.identity import receipts
from fedsparse.observer import Observer
from fedsparse.protocol.job import Job
from fedsparse.protocol.session import Hello, Roster


def check_receipt(roster: Roster, own: Hello, job: Job) -> None:
    """Before this site sends any number."""
    if len(roster.members) != len(job.sites):
        raise ProtocolError("the roster does not list the job's sites")
    member = roster.members[job.sites.index(own.site)]
    if receipts.are_in(roster) and not receipts.confirms(member, own):
        raise ProtocolError(
            f"{job.sites[0]!r} did not get the offer that this site made, so a peer altered its "
            "columns, alleles or study"
        )


def warn_of_no_receipt(observer: Observer, job: Job) -> None:
    observer.warning(
        f"{job.sites[0]!r} gave no receipt for this site's offer, as earlier releases do not, so a "
        "relay could have edited its columns or alleles. To check, run `fedsparse ledger verify` "
        f"on this site's folder, with --against a copy of the folder of {job.sites[0]!r}."
    )
