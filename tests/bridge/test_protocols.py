"""The wire formats, against captured sentences, hand-worked numbers and cflib's own code."""

import socket
import struct

import numpy as np
import pytest
from cflib.utils import encoding

import tomrl
from tomrl.bridge import nmea
from tomrl.bridge.declination import Declination
from tomrl.bridge.emulators.crtp import pack_quaternion
from tomrl.bridge.fence import Fence
from tomrl.bridge.link import Clock, Fault
from tomrl.bridge.radio import Radio
from tomrl.bridge.settings import Serving
from tomrl.bridge.surveyor import Surveyor

COMPASS = b"$PSEAA,-2.2,0.7,222.6,,47.8,-0.04,-0.01,-1.00,-0.01*7A\r\n"
FIX = b"$GPGGA,150502.00,4221.46039,N,07105.28402,W,2,11,0.98,5.5,M,-33.2,M,,0000*62\r\n"
SPEED = b"$GPVTG,000.0,T,012.7,M,000.08,N,0000.14,K*77\r\n"
NO_FIX = b"$GPGGA,,,,,,0,,,,M,,M,,*66\r\n"


@pytest.fixture
def boat(policies, clock):
    """A driver whose origin is a minute of latitude south of `FIX`, and the far end of its link."""
    chosen = Serving(origin=f"{42 + 20.46039 / 60},{-71 - 5.28402 / 60}", declination=-14.0)
    with socket.create_server(("127.0.0.1", 0)) as server:
        url = f"surveyor://127.0.0.1:{server.getsockname()[1]}"
        driver = Surveyor(url, tomrl.runtime.load(policies["marine"]).metadata, chosen)
        driver.connect(5, lambda: None)
        with server.accept()[0] as link:
            yield driver, link
        driver.close()


def test_sentences_split_anywhere_are_rejoined_and_bad_ones_dropped():
    data = COMPASS + b"$PSEAD,1.5,T,2.5,0.5*7A\r\n\xff$GP" + FIX + b"$PSEAG,M*21"
    for cut in range(len(data)):
        stream = nmea.Stream()
        names = [fields[0] for part in (data[:cut], data[cut:]) for fields in stream.feed(part)]
        assert names == ["PSEAA", "GPGGA", "PSEAG"]


def test_captured_telemetry_becomes_the_state(boat):
    driver, link = boat
    for incomplete in (FIX, COMPASS + NO_FIX):
        link.sendall(incomplete)
        assert driver.read(5) is None
    link.sendall(SPEED + FIX)
    # 222.6° magnetic is 208.6° true, which is 241.4° anticlockwise from east.
    expected = [0, 1851.3, np.radians(241.4), 0.08 * 1852 / 3600]
    assert driver.read(5).state.tolist() == pytest.approx(expected, rel=1e-4, abs=1e-3)


def test_the_boat_stops_along_its_course_whatever_its_compass_says(boat):
    """2 knots to the north for 1 s and a lag of 2 s; half a hull, and 1 m for each of HDOP."""
    driver, link = boat
    link.sendall(COMPASS + nmea.sentence("GPVTG,000.0,T,012.7,M,2.0,N,3.7,K") + FIX)
    overrun, margin = driver.stopping(driver.read(5))
    assert [*overrun, margin] == pytest.approx([0, 3 * 1.0289, 0, 1.88], abs=0.01)


@pytest.mark.parametrize(
    ("place", "overrun", "struck"),
    [
        ((1.1, 5, 1.5), (0, 3, 0), None),
        ((0.9, 5, 1.5), (0, 0, 0), "the map's edge"),
        ((3, 8, 1.5), (-2.1, 0, 0), "the map's edge"),
        ((3, 6.9, 1.5), (4, 0, 0), "an obstacle"),  # Both ends are clear of it.
        ((3, 7.1, 1.5), (4, 0, 0), None),
        ((6, 8.5, 1.5), (2.5, 0, 0), None),
        ((12, 5, 1.5), (6, 0, 0), "the map's edge"),  # Across a thin island.
        ((3, 8, 1.5), (0, 0, -0.6), "the floor"),
        ((3, 8, 1.5), (0, 0, 0.6), "the ceiling"),
    ],
)
def test_the_way_to_a_stop_must_keep_the_margin(place, overrun, struck):
    facts = {"fence": [(0, 0), (20, 0), (20, 10), (0, 10)], "obstacles": [(5, 5, 1)]}
    facts |= {"islands": [[(15, 3), (15.1, 3), (15.1, 7), (15, 7)]], "heights": [0, 3]}
    breach = Fence(facts).breach(np.array(place), overrun, 1.0)
    assert breach.endswith(struck) if struck else breach is None


def test_a_declination_is_read_only_from_courses_that_keep_to_it():
    declination = Declination(np.inf)
    for courses in ((np.nan, 12.7), (31.0, 31.0)):
        declination.hear(*courses)
        assert not declination.is_known(0)
    for courses in ((0.0, 12.7), (355.0, 8.0)):
        declination.hear(*courses)
        assert declination.degrees == -12.7
    with pytest.raises(Fault, match="--declination"):
        declination.hear(90.0, 0.0)


def test_without_a_speed_two_fixes_give_one(boat):
    driver, link = boat
    later = nmea.sentence("GPGGA,150504.00,4221.46139,N,07105.28402,W,1,11,0.98,5.5,M,,M,,")
    link.sendall(COMPASS + FIX + later)
    assert driver.read(5).state[3] == pytest.approx(1.8513 / 2, abs=1e-3)


@pytest.mark.parametrize("quality", range(9))
def test_only_a_measured_fix_counts(quality, boat):
    driver, link = boat
    body = FIX[1:].partition(b"*")[0].decode().replace(",W,2,", f",W,{quality},")
    link.sendall(COMPASS + nmea.sentence(body))
    assert (driver.read(5) is not None) == (1 <= quality <= 5)


def test_commands_are_whole_magnetic_and_capped(boat):
    driver, link = boat
    driver.command(np.array([85.0, 3.14]))  # Almost due west, at full torque.
    assert link.recv(99) == nmea.sentence("PSEAC,C,284,70,,")
    assert nmea.sentence("PSEAC,C,90,30,,") == b"$PSEAC,C,90,30,,*21\r\n"
    driver.close()
    assert link.recv(99) == b"$PSEAC,L,0,0,0,*14\r\n"


def test_the_clock_passes_midnight_and_outlasts_a_frozen_or_reset_stamp():
    clock, readings = (
        Clock(86_400),
        [(86_399.5, 0), (0.5, 0.1), (0.5, 2.1), (9000, 3.1), (9001, 3.2)],
    )
    assert [clock.read(*reading) for reading in readings] == pytest.approx([0, 1, 3, 4, 5])


def test_rates_go_out_with_the_firmwares_signs(clock):
    radio, packets = Radio("udp://127.0.0.1:1"), []
    radio._craft.send_packet = packets.append
    radio.send_setpoint(32_768, (10, 20, 30))
    assert radio.close()
    assert [struct.unpack("<fffH", packet.data) for packet in packets] == [(10, -20, -30, 32_768)]


def test_quaternions_pack_as_cflib_unpacks_them():
    for xyzw in np.random.default_rng(0).normal(size=(50, 4)):
        xyzw /= np.linalg.norm(xyzw)
        assert abs(encoding.decompress_quaternion(pack_quaternion(xyzw)) @ xyzw) > 0.99999
