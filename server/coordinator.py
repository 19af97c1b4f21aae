"""A run at the server: invite, standardise, solve, hand out."""

import secrets
import time
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from fedsparse.algorithms.base import AskedOtherwiseError, MakeSolver
from fedsparse.algorithms.driver import Driver
from fedsparse.algorithms.registry import SERVER_ALGORITHMS
from fedsparse.errors import InputError, ProtocolError, RefusedError, ResumeError
from fedsparse.extensions.code import Code
from fedsparse.identity import abilities, members
from fedsparse.identity.keys import Identity
from fedsparse.observer import Observer
from fedsparse.planning import single_release
from fedsparse.planning.estimation import Estimator
from fedsparse.planning.reference import comparing
from fedsparse.planning.reference.summary import Source, require_given
from fedsparse.planning.released import Released
from fedsparse.planning.strategy import Strategy
from fedsparse.preparation import adjusting, steps
from fedsparse.preparation.prepared import Prepared, align_job, align_start
from fedsparse.preparation.step import Summed
from fedsparse.protocol import wire
from fedsparse.protocol.job import ADAPTIVE_ROUNDS, Job
from fedsparse.protocol.message import Query, ShareT, Sizes, add
from fedsparse.protocol.private import Begin, Clipped, Nominate, SumEntries, SumHalves, SumVariances
from fedsparse.protocol.session import (
    Count,
    Hello,
    Invite,
    Masked,
    Member,
    Ready,
    Release,
    Roster,
)
from fedsparse.protocol.solving import Multiply, job_sizes
from fedsparse.resources import disk, needs
from fedsparse.resources.feasibility import check_feasible
from fedsparse.results import describe
from fedsparse.results.conclude import Fit
from fedsparse.secure_sum.fixed_point import ring_for, unmask_sum
from fedsparse.server import custom, noisy_matrix
from fedsparse.server.forecast import Forecast
from fedsparse.server.rounds import Exchanges
from fedsparse.stored.loadings import Loadings
from fedsparse.study import Study
from fedsparse.tables import columns
from fedsparse.text import listing
from fedsparse.trusted import ranges, releases


@dataclass(frozen=True)
class Server:
    """What the server brings to a run."""

    identity: Identity
    job: Job
    folder: Path | None
    """For the result, with the ledger in its subfolder `server`. With None, neither is kept."""
    start: Loadings | None = None
    timeout: float = 600.0
    resume: bool = False
    observer: Observer = field(default_factory=Observer)
    study: Study | None = None
    code: Code | None = None
    """The user's own algorithm, if the job is for one."""
    reference: Source | None = None

    def __post_init__(self) -> None:
        custom.require_code(self.job, self.code)
        require_given(self.job, self.reference)


class Coordinator:
    def __init__(self, server: Server, rounds: Exchanges) -> None:
        self._server, self._job, self._rounds = server, server.job, rounds
        self._invite, self._resumed = self._invitation(), rounds.on_record() is not None
        self._sizes: Sizes = {}
        self._total_variance = 0.0
        self._forecast = Forecast(server.job, server.observer)

    @property
    def rounds(self) -> int:
        return self._rounds.count

    def ask(self, query: Query[ShareT], /) -> ShareT:
        """The sum of the sites' shares. Whether it is secure is nothing an algorithm can tell."""
        earlier = self._rounds.on_record()
        if (
            isinstance(earlier, Multiply)
            and isinstance(query, Multiply)
            and not np.array_equal(earlier.z, query.z)
        ):
            error = AskedOtherwiseError.in_round(self.rounds + 1)
            error.z, error.product = earlier.z, self._sum(earlier).total.product
            raise error
        began = time.monotonic()
        total = self._sum(query).total
        if earlier is None:
            self._forecast.note(time.monotonic() - began, self.rounds)
        return total

    def _sum(self, query: Query[ShareT], /) -> Summed[ShareT]:
        if not self._job.secure_aggregation:
            sizes = query.share_sizes(self._sizes)
            return Summed(add(self._rounds.exchange(query, query.share(), sizes)))
        ring = ring_for(query, self._sizes, len(self._job.sites), self._total_variance)
        masked = self._rounds.exchange(query, Masked, {"words": ring.length})
        return Summed(unmask_sum(query.share(), ring, masked), masked)

    def run(self) -> Fit:
        job, observer = self._job, self._server.observer
        roster, names = self._gather()
        began = time.monotonic()
        check_feasible(job, len(names))
        self._require_room(names)
        if self._server.start:
            # Before any site has disclosed more than its column names.
            self._server.start.rows_for(names)
        self._sizes = job_sizes(len(names), len(names), job.components)
        observer.progress("standardising")
        strategy = released = None
        solver: MakeSolver | None
        if job.capabilities.noise == "schedule":
            strategy, released = self._release_in_turn(roster, names)
            prepared, solver = noisy_matrix.of_releases(released, job, names)
            self._table1 = describe.of_estimates(released.estimates, len(names))
        elif job.privacy:
            moments = self.ask(Release(members=roster, columns=names))
            prepared, solver = noisy_matrix.of_one_release(moments, job, names)
            estimates = single_release.estimates(moments, job, names)
            self._table1 = describe.of_estimates(estimates, len(names))
        else:
            prepared = self._standardise(roster, names)
            solver = SERVER_ALGORITHMS[job.algorithm].server
        start = align_start(self._server.start, prepared, job)
        if solver is None:
            fit = custom.fit(self._server.code, self, job, prepared, start, observer)
        else:
            driver = Driver(solver, self, align_job(job, prepared), prepared.variances, observer)
            fit = Fit.of(driver.run(start), prepared, job)
        if released and isinstance(strategy, Strategy) and strategy.measured:
            observer.progress("measuring the lists")
            fit = self._measured(fit, strategy, released)
        elif released:
            fit = fit.marking(released)
        for warning in prepared.mostly_gaps(fit.loadings.values):
            observer.warning(warning)
        self._rounds.exchange(fit.finish(), Ready, {})
        return replace(fit, table1=self._table1).costing(
            rounds=self.rounds,
            sent=self._rounds.bytes_from_sites,
            received=self._rounds.bytes_to_sites,
            seconds=time.monotonic() - began,
        )

    def _measured(self, fit: Fit, strategy: Strategy, released: Released) -> Fit:
        """With a reference, its own lists are taken if they prove better."""
        job, shares = self._job, comparing.shares(released, fit.loadings.values)
        if alone := strategy.reference_alone(released):
            prepared, solver = noisy_matrix.of_releases(alone, job, fit.result.features)
            driver = Driver(solver, self, align_job(job, prepared), prepared.variances, Observer())
            other = Fit.of(driver.run(None), prepared, job)
            if strategy.prefers(other.loadings.values, fit.loadings.values, released, self.ask):
                fit, shares = other, (1.0,) * job.components
        verdict = strategy.measure(released, fit.loadings.values, self.ask)
        return (
            fit.marking(released).owing(shares if job.reference else ()).measured(released, verdict)
        )

    def _require_room(self, names: tuple[str, ...]) -> None:
        job, folder = self._job, self._server.folder
        needs.require_at_the_server(job, len(names), genotypes=self._genotypes)
        if folder and not self._resumed:
            how = {"genotypes": self._genotypes}
            if lack := disk.lack_of_disk(job, names, folder, ledgers_of=len(job.sites), **how):
                self._server.observer.warning(lack)

    def _invitation(self) -> Invite:
        study = self._server.study.name if self._server.study else None
        if (invite := self._rounds.on_record()) is None:
            certificate = self._server.identity.certificate.pem
            job, run = self._job, secrets.token_hex(32)
            protocol = job.protocol_under_a_study if study else job.protocol
            return Invite(protocol=protocol, run=run, job=job, certificate=certificate, study=study)
        if not isinstance(invite, Invite):
            raise ResumeError("The ledger is not a server's. Choose another --out.")
        invite.job.require_same(self._job)
        if invite.study != study:
            raise ResumeError("The interrupted run was under another --study, or none. Give that.")
        return invite

    def _gather(self) -> tuple[tuple[Member, ...], tuple[str, ...]]:
        try:
            hellos = self._rounds.exchange(self._invite, Hello, {})
        except RefusedError as error:
            if error.rule == "protocol" and self._invite.protocol != 1:
                error.args = (f"{error} This job needs {self._invite.protocol} at every site.",)
            raise
        except InputError as error:
            if (privacy := self._job.privacy) and not ranges.are_public(privacy, genotypes=False):
                error.args = (f"{error} A site that runs release 0.2 needs --bounds in the job.",)
            raise
        invitation = wire.encode(1, self._invite).digest
        offers, authority = {}, self._server.identity.authority
        for name, hello in zip(self._job.sites, hellos, strict=True):
            try:
                certificate = members.check_member(hello.member, name, authority, invitation)
                # A run that is resumed may have outlived a certificate.
                if not self._resumed and (fault := certificate.unfit()):
                    raise ProtocolError(f"its certificate {fault}, so it needs a new one")
            except ProtocolError as error:
                raise ProtocolError(f"Site {name!r} cannot be trusted: {error}.") from None
            if study := self._server.study:
                study.require_keys({name: certificate})
                if hello.study is None:
                    self._server.observer.warning(f"site {name!r} joined without --study")
            offers[name] = hello
        self._terms = () if self._job.privacy else adjusting.terms_of_all(hellos, self._job)
        self._genotypes = all(hello.alleles for hello in hellos)
        if isinstance(earlier := self._rounds.on_record(), Roster):
            # What was asked before stands, however this release would match the names.
            names = earlier.columns
        else:
            notice = self._server.observer.notice
            names = columns.agree(offers, common=self._job.common_columns, notice=notice)
        if len(names) < max(len(hello.columns) for hello in hellos):
            self._server.observer.notice(f"using the {len(names)} columns that all sites have")
        self._alleles = columns.other_alleles(hellos, names) if self._job.reference else ()
        return tuple(hello.member for hello in hellos), names

    def _standardise(self, roster: tuple[Member, ...], names: tuple[str, ...]) -> Prepared:
        count = Count(members=roster, columns=names, genotypes=self._genotypes, terms=self._terms)
        pooled = steps.ask(count, self._job, self._sum)
        rule, variances = pooled.rule, pooled.variances
        self._table1 = describe.of_exact_sums(pooled)
        check_feasible(self._job, rule.features, rule.rows)
        self._rounds.exchange(rule, Ready, {})
        self._sizes = job_sizes(len(names), rule.features, self._job.components)
        self._total_variance = rule.total_variance
        return Prepared(names, rule, variances, pooled.totals.counts)

    def _release_in_turn(
        self, roster: tuple[Member, ...], names: tuple[str, ...]
    ) -> tuple[Strategy | Estimator, Released]:
        job = self._job
        assert job.privacy is not None
        adaptive = job.may_adapt and not self._keeping_to_the_fixed_schedule(roster)
        if job.within_sites and not adaptive:
            raise InputError(
                f"Site {listing(self._keeping_to_the_fixed_schedule(roster))} allows under "
                f"{ADAPTIVE_ROUNDS} rounds, which --centre site and --adjust need with --epsilon. "
                "Nothing was spent. Ask it to raise max_rounds in its policy."
            )
        if job.reference and not adaptive:
            self._server.observer.warning("the reference is not used with the fixed schedule")
        summary = None
        if source := self._server.reference:
            summary = source.summary(job, names, self._alleles, self._server.observer)
        public = None
        if ranges.are_public(job.privacy, genotypes=self._genotypes):
            public = ranges.ranges(job.privacy, names)
        elif not adaptive:
            raise ranges.lacking()
        # What was asked before stands, here and below, whatever this machine would ask now.
        if isinstance(recorded := self._rounds.on_record(), Begin):
            measured = recorded.measured
        else:
            measured = adaptive and self._all_measure(roster)
        self._rounds.exchange(Begin(members=roster, columns=names, measured=measured), Ready, {})
        if isinstance(first := self._rounds.on_record(), Clipped):
            adaptive = first.parts > 0
        if not adaptive:
            self._warn_of_the_fixed_schedule(roster)
        strategy: Strategy | Estimator = Strategy(
            job, len(names), public, measured=measured, reference=summary
        )
        if public and not adaptive:
            strategy = Estimator(job, *public)
        for planned in strategy.requests():
            if strategy.released:
                break
            earlier = self._rounds.on_record()
            query = earlier if isinstance(earlier, Clipped) else planned
            self._server.observer.progress(f"round {self.rounds + 1}: the sites are adding noise")
            strategy.absorb(query, self.ask(query))
        if (released := strategy.released) is None:
            raise ResumeError(
                "The interrupted run made other requests than this machine would. Resume it on "
                "the machine, and with the release, that began it."
            )
        return strategy, released

    def _all_measure(self, roster: tuple[Member, ...]) -> bool:
        behind = {
            self._job.sites[place]
            for kind in (SumEntries, SumHalves, SumVariances, Nominate)
            for place in abilities.lacking(roster, kind.kind, releases.KINDS[kind].since)
        }
        if behind:
            self._server.observer.notice(
                f"site {listing(sorted(behind))} runs a release before 0.4, which can neither "
                "measure the finished lists nor nominate columns, so a component of a few columns "
                "may be missed. Its means and scales can also be biased"
            )
        return not behind

    def _keeping_to_the_fixed_schedule(self, roster: tuple[Member, ...]) -> list[str]:
        pairs = zip(self._job.sites, roster, strict=True)
        return [name for name, own in pairs if not abilities.has(own, abilities.ADAPTIVE_RELEASES)]

    def _warn_of_the_fixed_schedule(self, roster: tuple[Member, ...]) -> None:
        unwilling = self._keeping_to_the_fixed_schedule(roster)
        if not self._job.may_adapt:
            cause = f"the job allows under {ADAPTIVE_ROUNDS} rounds (--max-rounds)"
        elif unwilling:
            cause = (
                f"site {listing(unwilling)} joined with release 0.2, or has max_rounds under "
                f"{ADAPTIVE_ROUNDS} in its policy"
            )
        else:
            cause = "release 0.2 began this run"
        self._server.observer.warning(
            f"keeping to the fixed schedule of releases, as {cause}. The guarantee is the same, "
            "but wide tables need far more rows."
        )
