import pytest

from benchmarks import accelerator


@pytest.mark.checkpoints
def test_the_small_form_times_every_part_and_its_checks_hold(capsys):
    accelerator.main({"small": True})
    printed = capsys.readouterr().out
    assert printed.count("yes") == 3
    for part in (
        "Watched steps",
        "A round of the search",
        "The audit and the report",
        "On the CPU",
    ):
        assert part in printed


def test_figures_that_differ_from_the_cpus_fail_the_check():
    cpu = {"return": 50.0, "llr": 0.06, "llr_low": 0.05, "llr_high": 0.08}
    near, far = cpu | {"return": 50.5, "llr": 0.07}, cpu | {"return": 48.0, "llr": 0.09}
    assert list(accelerator.agreement(near, cpu).values()) == [True, True]
    assert list(accelerator.agreement(far, cpu).values()) == [False, False]
