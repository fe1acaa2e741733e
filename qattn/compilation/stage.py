"""A round of experiments as jobs, with all that is needed to send them and to read their counts.

A stage is plain data, and a job record holds it as it is. Decoding it depends on nothing else, so a later
release reads it rightly whatever circuits that release would send.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Annotated, Literal, TypeAlias

import numpy as np
from pydantic import BaseModel, Field
from qiskit.circuit import QuantumCircuit
from qiskit.primitives import DataBin, SamplerPubResult

from qattn._util.arrays import Floats
from qattn._util.packing import digest, unpack_circuits, unpack_floats
from qattn._util.storage import Document
from qattn.compilation.dispatch import Pub
from qattn.compilation.slot_map import SlotMap
from qattn.experiments.decoders import Decoder, decoder_from_dict
from qattn.experiments.experiment import Measurement, Sweep
from qattn.experiments.outcomes import Outcomes, Tally
from qattn.experiments.statistics import tally_of_bits

Count: TypeAlias = Annotated[int, Field(ge=0, lt=2**63)]
#: The outcomes, or cells of histograms, that one copy gave in one row of a pub, and how often it gave each.
StoredTally: TypeAlias = tuple[list[Count], list[Count]]
JobCounts: TypeAlias = list[list[list[StoredTally]]]
State: TypeAlias = Literal["unsent", "sending", "queued", "running", "done", "failed", "cancelled"]
SamplerPub: TypeAlias = tuple[QuantumCircuit, Floats | None, int]

#: The entry of a circuit's metadata that names its job and its place there.
_MARK = "qattn"


class JobEntry(BaseModel):
    """One job.

    Attributes:
        slices: For each of its parts, a pub of the stage and the rows ``start:stop`` of its values.
        shots: The shots of every row.
        options: The sampler's options.
        seconds: The estimated device time.
        cap: The ``max_execution_time`` that it is sent with.
        billed: The seconds that IBM billed for it, once that is known.
        tag: Names this work at IBM. Only a deliberate resend changes it.
        state: ``sending`` from before the request leaves until its fate is known.
        sends: How many requests with this tag may have reached IBM.
        missing_since: When a job in the state ``sending`` was first looked for in vain.
        id: IBM's id of the job.
        reason: Why it failed or was cancelled.
        timed_out: Whether that was for passing its cap.
        earlier: The ids of the failed or cancelled jobs that it replaces.
        digest: A hash of what is sent and how it will be read. It goes out with each circuit, and must come
            back with the result. Jobs from version 1 of the record have none.
        counts: A tally for each slice, row and copy.
        checksum: A hash of the digest and the counts, which ties them together.
    """

    slices: list[tuple[Count, Count, Count]]
    shots: Count
    options: Document
    seconds: Annotated[float, Field(gt=0)]
    cap: Count | None = None
    billed: Annotated[float, Field(ge=0)] | None = None
    tag: str = ""
    state: State = "unsent"
    sends: Count = 0
    missing_since: float | None = None
    id: Annotated[str, Field(min_length=1)] | None = None
    reason: str = ""
    timed_out: bool = False
    earlier: list[str] = []
    digest: str | None = None
    counts: JobCounts | None = None
    checksum: str | None = None

    @property
    def circuits(self) -> int:
        """Its rows, each of which is a circuit with its angles."""
        return sum(stop - start for _, start, stop in self.slices)

    @property
    def executions(self) -> int:
        """Rows times shots."""
        return self.circuits * self.shots

    def receive(self, counts: JobCounts) -> None:
        """Take in the counts that came back."""
        self.counts, self.checksum = counts, digest(self.digest, counts)

    def renew(self) -> None:
        """Make a job that failed or was cancelled due again, under a new tag."""
        self.earlier.append(str(self.id))
        self.tag = f"{self.tag.partition('.')[0]}.{len(self.earlier)}"
        self.id, self.state, self.sends, self.reason = None, "unsent", 0, ""
        self.cap, self.billed, self.timed_out = None, None, False


class PubEntry(BaseModel):
    """A circuit of the stage with its bindings.

    Attributes:
        experiment: The experiment that it belongs to.
        circuit: Its place among the stage's circuits.
        registers: The names of the circuit's classical registers, copy after copy.
        rows: The number of bindings.
        values: The bindings, as packed little-endian doubles.
        postselect: As in ``Experiment``.
    """

    experiment: Count
    circuit: Count
    registers: list[str]
    rows: Count
    values: str
    postselect: str | None = None


class Stage(BaseModel):
    """Experiments that run together.

    Attributes:
        context: A hash of the run that the stage belongs to, and of its place there.
        calibration: A hash of the real device's target that it was placed by.
        names: The name of each experiment.
        keys: The slot map of each experiment.
        fingerprints: For each experiment, a hash of its circuit and of the qubits that it is on.
        decoders: The decoder of each experiment. Stages from version 1 of the record have none.
        sweeps: Where counts are kept, each experiment's untranspiled circuit and its bindings, packed.
        circuits: The transpiled circuits, as packed QPY.
    """

    context: str = ""
    calibration: str = ""
    names: Annotated[list[str], Field(min_length=1)]
    keys: list[Document]
    fingerprints: list[str] = []
    decoders: list[Document] | None = None
    sweeps: list[tuple[str, str]] | None = None
    circuits: str
    pubs: list[PubEntry]
    jobs: list[JobEntry]

    @property
    def missing(self) -> list[JobEntry]:
        """The jobs whose counts are not here yet."""
        return [job for job in self.jobs if job.counts is None]

    @property
    def seconds(self) -> float:
        """The estimated device time."""
        return sum(job.seconds for job in self.jobs)

    @property
    def executions(self) -> int:
        """How often a device runs a circuit."""
        return sum(job.executions for job in self.jobs)

    @cached_property
    def slot_maps(self) -> list[SlotMap]:
        """The slot map of each experiment."""
        return [SlotMap.from_dict(key) for key in self.keys]

    @cached_property
    def transpiled(self) -> list[QuantumCircuit]:
        """The circuits, unpacked."""
        return unpack_circuits(self.circuits)

    def digests(self) -> list[str]:
        """What the digest of each job must be. QPY differs between processes, so it is left out."""
        pubs = [(pub.experiment, pub.circuit, pub.registers, pub.rows, pub.values) for pub in self.pubs]
        whole = digest(self.context, self.names, self.keys, self.fingerprints, self.decoders, pubs)
        return [digest(whole, number, job.slices, job.shots) for number, job in enumerate(self.jobs)]

    def halve(self, job: JobEntry) -> None:
        """Move half the rows of an unsent job to a new one at the end. The other jobs keep their digests."""
        rows = [(index, row, row + 1) for index, start, stop in job.slices for row in range(start, stop)]
        job.slices, job.seconds = rows[::2], job.seconds / 2
        tag = f"{job.tag.partition('.')[0]}-{len(self.jobs)}"
        self.jobs.append(job.model_copy(update={"slices": rows[1::2], "tag": tag, "earlier": []}))
        for one, own in zip(self.jobs, self.digests(), strict=True):
            one.digest = own

    def verify(self, context: str) -> None:
        """Raise ``ValueError`` unless the jobs and counts are those of this stage, in this run."""
        in_jobs = [0] * len(self.pubs)
        for index, start, stop in (part for job in self.jobs for part in job.slices):
            in_jobs[index] += stop - start
        if any(rows < pub.rows for rows, pub in zip(in_jobs, self.pubs, strict=True)):
            raise ValueError("has circuits that are in none of its jobs")
        if self.decoders is None and not any(job.digest for job in self.jobs):
            return
        if self.context != context or self.digests() != [job.digest for job in self.jobs]:
            raise ValueError("was sent for another task, or with other circuits, than the record now holds")
        if any(
            job.counts is not None and job.checksum != digest(job.digest, job.counts) for job in self.jobs
        ):
            raise ValueError("holds counts that do not belong to its jobs")

    def pub(self, index: int) -> Pub:
        """A whole pub, without its shots."""
        entry, slots = self.pubs[index], np.array(self._slots(index))
        return Pub(self.transpiled[entry.circuit], unpack_floats(entry.values, entry.rows), None, slots)

    def lacking(self) -> list[list[int]]:
        """For each experiment, the bindings whose counts are not all here, or whose calibration is not."""
        absent: list[set[int]] = [set() for _ in self.names]
        for index, start, stop in (part for job in self.missing for part in job.slices):
            absent[self.pubs[index].experiment].update(*self._slots(index)[start:stop])
        return [
            list(range(one.bindings)) if max(own, default=0) >= one.bindings else sorted(own - {-1})
            for own, one in zip(absent, self.slot_maps, strict=True)
        ]

    def job_pubs(self, job: JobEntry) -> list[Pub]:
        """The pub of each slice of a job."""
        pubs = []
        for index, start, stop in job.slices:
            whole, exact = self.pub(index), self.slot_maps[self.pubs[index].experiment].exact
            rows = slice(start, stop)
            pubs.append(
                Pub(whole.circuit, whole.values[rows], None if exact else job.shots, whole.slots[rows])
            )
        return pubs

    def sampler_pubs(self, job: JobEntry) -> list[SamplerPub]:
        """What to hand a sampler for one job."""
        pubs: list[SamplerPub] = []
        for pub in self.job_pubs(job):
            # A sampler runs a circuit without Parameters once, however many empty bindings it is given.
            for values in [pub.values] if pub.circuit.num_parameters else [None] * len(pub.values):
                circuit = pub.circuit.copy()
                circuit.metadata[_MARK] = f"{job.digest}-{len(pubs)}"
                pubs.append((circuit, values, job.shots))
        return pubs

    def counts_in(self, job: JobEntry, results: Iterable[SamplerPubResult]) -> JobCounts:
        """The counts in a job's ``PrimitiveResult``, copy by copy: joint ones would be as long as the shots.

        Raises:
            ValueError: If the results are not this job's.
        """
        returned = list(results) if isinstance(results, Iterable) else [results]
        for number, result in enumerate(returned):
            if not isinstance(getattr(result, "data", None), DataBin):
                raise ValueError(
                    f"{result!r:.60} is not the result of a pub, as sampler.run(...).result() gives"
                )
            # A sampler that returns no metadata at all leaves only the shapes to go by.
            metadata = result.metadata.get("circuit_metadata")
            if job.digest and metadata is not None and metadata.get(_MARK) != f"{job.digest}-{number}":
                raise ValueError(f"result {number} belongs to another circuit, or to other bindings")
        rows = [(result.data, row) for result in returned for row in np.ndindex(result.data.shape)]
        if len(rows) != job.circuits:
            raise ValueError(f"{len(rows)} bindings came back where {job.circuits} were sent")
        check_shots([bits.num_shots for result in returned for bits in result.data.values()], job.shots)
        unread = iter(rows)
        return [
            [self._tallies(self.pubs[index], *next(unread)) for _ in range(start, stop)]
            for index, start, stop in job.slices
        ]

    def outcomes(self, partial: bool = False) -> list[Outcomes]:
        """The outcomes of each experiment, once all counts are here or, with ``partial``, those so far."""
        # A binding with too many shots for one job has a tally from each of several.
        found: list[list[list[list[StoredTally]]]] = [
            [[] for _ in range(pub.rows)] for pub in self._checked_pubs()
        ]
        for job in (job for job in self.jobs if job.counts is not None or not partial):
            for (index, start, stop), rows in zip(job.slices, job.counts or (), strict=True):
                for row, tallies in zip(range(start, stop), rows, strict=True):
                    found[index][row].append(tallies)
        decoded = []
        for number, slot_map in enumerate(self.slot_maps):
            own = [rows for rows, pub in zip(found, self.pubs, strict=True) if pub.experiment == number]
            joined = [[_join(row, slot_map) for row in rows] for rows in own]
            decoded.append(slot_map.gather(joined))
        return decoded

    def measurements(
        self, decoders: Sequence[Decoder] | None = None, outcomes: Sequence[Outcomes] | None = None
    ) -> list[Measurement]:
        """The experiments with their outcomes. A stage that holds no decoders must be given them."""
        decoders = decoders or [decoder_from_dict(data) for data in self.decoders or ()]
        sweeps: list[Sweep | None] = [None] * len(self.names)
        for number, (circuit, values) in enumerate(self.sweeps or ()):
            rows = self.slot_maps[number].bindings + self.slot_maps[number].probes
            sweeps[number] = Sweep(unpack_circuits(circuit)[0], unpack_floats(values, rows))
        outcomes = outcomes or self.outcomes()
        return [Measurement(*parts) for parts in zip(self.names, decoders, outcomes, sweeps, strict=True)]

    def _slots(self, index: int) -> Sequence[Sequence[int]]:
        experiment = self.pubs[index].experiment
        place = sum(other.experiment == experiment for other in self.pubs[:index])
        return self.slot_maps[experiment].slots[place]

    def _checked_pubs(self) -> list[PubEntry]:
        if [pub.rows for pub in self.pubs] != [len(rows) for one in self.slot_maps for rows in one.slots]:
            raise ValueError("its pubs do not match its slot maps")
        return self.pubs

    def _tallies(self, pub: PubEntry, data: DataBin, row: tuple[int, ...]) -> list[StoredTally]:
        slot_map, tallies = self.slot_maps[pub.experiment], []
        expected = dict(
            zip(pub.registers, [width for _, width in slot_map.registers] * slot_map.copies, strict=True)
        )
        if (got := {name: bits.num_bits for name, bits in data.items()}) != expected:
            raise ValueError(f"the registers {got!r:.120} came back where {expected!r:.120} were sent")
        for names in np.reshape(pub.registers, (slot_map.copies, -1)):
            bits = np.hstack([data[name][row].to_bool_array(order="little") for name in names])
            if slot_map.statistics:
                read, weights = tally_of_bits(slot_map.statistics, bits, np.ones(len(bits), dtype=np.int64))
            else:
                read, weights = np.unique(bits @ (1 << np.arange(slot_map.width)), return_counts=True)
            tallies.append((read.tolist(), weights.tolist()))
        return tallies


def check_shots(returned: Sequence[int], asked: int) -> None:
    """Refuse circuits that came back with no shots, and warn of those with too few."""
    if not (fewest := min(returned, default=asked)):
        raise ValueError("a circuit came back with no shots")
    if fewest < asked:
        warnings.warn(f"a circuit came back with {fewest:,} of its {asked:,} shots", stacklevel=2)


def _join(row: Sequence[Sequence[StoredTally]], slot_map: SlotMap) -> list[Tally]:
    """The tally of each copy in a row of a pub, from those of each job that ran the row."""
    tallies = []
    for parts in zip(*row, strict=True) if row else [()] * slot_map.copies:
        read = [outcome for outcomes, _ in parts for outcome in outcomes]
        weights = [weight for _, own in parts for weight in own]
        if parts and (len(read) != len(weights) or not any(weights) or max(read) >= slot_map.possible):
            raise ValueError("it holds counts that its circuits cannot give")
        tallies.append((np.array(read, dtype=np.int64), np.array(weights)))
    return tallies
