from fedsparse.preparation.step import Step
from fedsparse.protocol.job import Job


def test_a_step_is_on_when_its_option_is_zero():
    class Zero(Step):
        option = "max_missing"

    assert Zero().is_on(Job(sites=("a", "b"), max_missing=0))
    assert not Zero().is_on(Job(sites=("a", "b")))
