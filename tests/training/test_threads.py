import os

import pytest

from tomrl.training import devices


@pytest.mark.parametrize(("count", "threads"), [(1, "1"), (2, "4"), (8, "16")])
def test_several_devices_get_spare_threads(monkeypatch, count, threads):
    """With one thread each, a default run on the lake hung on two cores."""
    seen = []
    monkeypatch.delenv("PJRT_NPROC", raising=False)
    monkeypatch.setenv("XLA_FLAGS", "--xla_force_host_platform_device_count=1")
    monkeypatch.setattr(devices, "_cpu_devices", lambda _: count)
    monkeypatch.setattr(
        devices.jax, "default_backend", lambda: seen.append(os.environ["PJRT_NPROC"]) or "cpu"
    )
    devices.start()
    assert seen == [threads] and "PJRT_NPROC" not in os.environ


def test_an_accelerator_keeps_its_own_threads(monkeypatch):
    seen = []
    monkeypatch.delenv("PJRT_NPROC", raising=False)
    monkeypatch.setattr(devices, "_only_cpu", lambda: False)
    monkeypatch.setattr(devices.jax, "default_backend", lambda: seen.append(dict(os.environ)))
    devices.start()
    assert "PJRT_NPROC" not in seen[0]
