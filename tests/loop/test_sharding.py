"""Several devices, and several processes on loopback."""

import socket
from concurrent.futures import ThreadPoolExecutor

import pytest
from helpers import ROOT, run_python, slow

SCRIPT = ROOT / "tests" / "loop" / "sharded.py"


@pytest.mark.slow
@pytest.mark.parametrize(
    "case",
    [
        "batch",
        "one_large_problem",
        "volume",
        "gradient",
        "explicit",
        "picture",
        "sparse",
        "cone_gradient",
    ],
)
def test_four_devices(case):
    assert "agrees" in run_python(SCRIPT, case, JAX_PLATFORMS="cpu", JAX_NUM_CPU_DEVICES="4")


@pytest.mark.slow
@pytest.mark.parametrize("beam", ["parallel", "cone"])
def test_each_of_eight_devices_holds_a_small_share_of_a_scan(beam):
    assert "agrees" in run_python(SCRIPT, "memory", beam, JAX_NUM_CPU_DEVICES="8")


@pytest.mark.slow
@pytest.mark.parametrize(
    "names", ["FLSQR probed deblur", "implicit plain IRN FISTA SpaRSA", "cone"]
)
def test_shard_map_and_pmap(names):
    assert "agrees" in run_python(SCRIPT, "manual", *names.split(), JAX_NUM_CPU_DEVICES="4")


@pytest.mark.parametrize(
    "case", ["one_problem", *map(slow, ("batch", "scan parallel", "scan cone"))]
)
def test_two_processes(case):
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        port = listener.getsockname()[1]

    def process(index):
        options = {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "2", "GLOO_SOCKET_IFNAME": "lo"}
        return run_python(SCRIPT, "process", port, index, *case.split(), **options)

    with ThreadPoolExecutor(2) as pool:
        assert all("agrees" in printed for printed in pool.map(process, range(2)))


@pytest.mark.slow
def test_a_volume_of_four_billion_voxels_compiles_in_shares():
    assert "agrees" in run_python(SCRIPT, "huge", JAX_NUM_CPU_DEVICES="8")
