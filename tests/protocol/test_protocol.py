import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fedsparse.errors import ProtocolError
from fedsparse.identity.authority import Authority
from fedsparse.identity.keys import Certificate
from fedsparse.protocol import reference, wire
from fedsparse.protocol.message import KINDS, Message
from fedsparse.protocol.schema import meanings
from fedsparse.protocol.solving import Dssal1Step, job_sizes
from fedsparse.protocol.wire import Payload
from support import ROOT

STEP = wire.encode(5, Dssal1Step(z=np.eye(4, 2), mu=0.1, stiffness=1.0))
PEM = Authority.create().certificate.pem

json_values = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=5), inner),
    max_leaves=6,
)


def altered(**changes):
    return Payload(json.dumps(json.loads(STEP.header) | changes).encode(), STEP.arrays)


def test_round_trip_is_exact():
    z = np.asfortranarray(np.random.default_rng(0).normal(size=(4, 2)))
    frame = wire.encode(7, Dssal1Step(z=z, mu=0.1 + 0.2, stiffness=1.0)).frame()
    number, message = wire.decode(Payload.from_frame(frame))
    assert (number, message.mu) == (7, 0.1 + 0.2)
    assert np.array_equal(message.z, z)


@pytest.mark.parametrize(
    "payload",
    [
        altered(kind="pickle"),
        altered(note="hidden"),
        altered(fields={"mu": 0.1, "stiffness": 1, "note": "hidden"}),
        altered(fields={"mu": float("nan"), "stiffness": 1}),
        altered(shapes={"z": [8]}),
        altered(shapes={"z": [2**30, 2**30]}),
        altered(shapes={"z": [4, 1], "other": [4]}),
        Payload(STEP.header, STEP.arrays + bytes(8)),
        Payload(STEP.header, np.full(8, np.nan).tobytes()),
        Payload(STEP.header, np.full(8, -np.inf).tobytes()),
        Payload(STEP.header + b"\r", STEP.arrays),
    ],
)
def test_anything_outside_the_schema_is_refused(payload):
    with pytest.raises(ProtocolError):
        wire.decode(payload)


def test_shapes_are_checked_against_the_job():
    message = wire.decode(STEP)[1]
    message.check_shapes(job_sizes(4, 4, 2))
    with pytest.raises(ProtocolError, match="shape"):
        message.check_shapes(job_sizes(5, 5, 2))


def decodes_or_refuses(payload):
    try:
        return isinstance(wire.decode(payload)[1], Message)
    except ProtocolError:
        return True


@given(st.integers(0, len(STEP.frame())), st.binary(max_size=6), st.integers(0, 6))
def test_damaged_frames_never_crash(place, inserted, removed):
    frame = STEP.frame()
    assert decodes_or_refuses(
        Payload.from_frame(frame[:place] + inserted + frame[place + removed :])
    )


@given(st.sampled_from(sorted(KINDS)), st.data())
def test_arbitrary_fields_never_crash(kind, data):
    fields = {name: data.draw(json_values) for name in KINDS[kind].model_fields}
    header = {"round": 1, "kind": kind, "fields": fields, "shapes": {}}
    assert decodes_or_refuses(Payload(json.dumps(header).encode(), b""))


@given(st.integers(0, len(PEM)), st.text("AQgw019+/=\n", min_size=1, max_size=4))
def test_damaged_certificates_never_crash(place, text):
    try:
        damaged = Certificate(PEM[:place] + text + PEM[place + len(text) :])
    except ValueError:
        return
    assert damaged.issued_by(Certificate(PEM)) in (True, False)


def test_every_field_is_described_and_the_reference_is_current():
    assert all(text for schema in KINDS.values() for text in meanings(schema).values())
    assert (ROOT / "docs" / "messages.md").read_text() == reference.render(), "run `make docs`"
