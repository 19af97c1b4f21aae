"""--adjust: the covariates' effects are taken out of all other columns."""

from fedsparse.admission import covariates
from fedsparse.observer import Observer
from fedsparse.preparation.step import AddFlag, Step
from fedsparse.protocol.job import Job
from fedsparse.tables.table import Table
from fedsparse.text import listing


class SettingApart(Step):
    """It comes before a dictionary, which leaves out the columns that are no features."""

    option = "adjust"

    def add_flags(self, add: AddFlag) -> None:
        meaning = "take these columns' effects out of all others, as age,sex,batch"
        add("--adjust", action="append", metavar="LIST", help=meaning)

    def as_flags(self, job: Job) -> list[str]:
        return [f"--adjust={','.join(job.adjust)}"]

    def renamed(self, table: Table, job: Job, observer: Observer, *, partly: bool) -> Table:
        return covariates.set_apart(table, job)

    def summary(self, job: Job) -> str:
        return f"adjusted for {listing(job.adjust)}" + " within each site" * bool(job.privacy)
