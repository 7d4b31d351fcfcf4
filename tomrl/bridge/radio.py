"""The link to a Crazyflie, through cflib. Once it is connected, only closing it ever waits."""

import contextlib
import logging
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from tomrl.bridge import link
from tomrl.bridge.link import Fault
from tomrl.bridge.outbox import Outbox
from tomrl.errors import require

OFF_SECONDS = 1.0  # In a restart, so that the decks lose power too.
_FLUSH_SECONDS, _CLOSE_SECONDS, _TRIES = 2.0, 2.0, 20
_LINK_PORT, _LOG_DATA = 15, (5, 2)


class Radio:
    def __init__(self, url: str) -> None:
        require("cflib.crtp", "crazyflie").init_drivers()
        logging.getLogger("cflib").setLevel(logging.CRITICAL)  # Its faults are reported here.
        self._url, self._craft = url, require("cflib.crazyflie", "crazyflie").Crazyflie()
        self.failure, self._answered = "", 0.0
        self.outbox = Outbox(self._fail)

    def connect(self, seconds: float, alert: Callable[[], None]) -> None:
        """A first connection lists hundreds of variables, so only silence is limited."""
        craft, ready = self._craft, threading.Event()
        craft.fully_connected.add_callback(lambda _: ready.set())
        for event in (craft.connection_failed, craft.connection_lost):
            event.add_callback(lambda _, text: self._fail(text))
        self._answered = link.now()
        craft.packet_received.add_callback(self._note_answer)
        # The threads that a daemon starts are daemons, so none of cflib's can block the exit.
        threading.Thread(target=craft.open_link, args=[self._url], daemon=True).start()
        while not ready.wait(0.02):
            alert()
            if self.failure or link.now() > self._answered + seconds:
                reason = self.failure or f"waited {seconds:g} s"
                raise Fault(f"no Crazyflie answers at {self._url} ({reason})")
        craft.link_statistics.stop()  # Its pings can deadlock with a failed send.

    def stream(
        self, names: Sequence[str], period_ms: int, receive: Callable[[int, list[Any]], None]
    ) -> None:
        """Has `receive` called with the craft's time in ms and those log variables."""
        block = require("cflib.crazyflie.log", "crazyflie").LogConfig(names[0], period_ms)
        for name in names:
            block.add_variable(name)
        try:
            self._craft.log.add_config(block)
        except KeyError as error:
            raise Fault(f"the firmware lacks a log variable: {error}") from None
        block.data_received_cb.add_callback(
            lambda stamp, data, _: receive(stamp, [data[name] for name in names])
        )
        block.start()

    def parameter(self, name: str) -> float | None:
        """As the craft last told it; None if it has no such parameter."""
        group, _, own = name.partition(".")
        value = self._craft.param.values.get(group, {}).get(own)
        return None if value is None else float(value)

    def write(self, values: Mapping[str, float]) -> None:
        """Only queues them. `parameter` changes once the craft has echoed each."""
        for name, value in values.items():
            if self.parameter(name) is None:
                raise Fault(self.failure or f"the firmware lacks the parameter {name}")
            self._craft.param.set_value(name, value)

    def send_setpoint(self, thrust: int, rates: Sequence[float] = (0, 0, 0)) -> None:
        """In the firmware's units, and right-handed degrees a second. Every firmware takes this."""
        roll, pitch, yaw = rates
        send = self._craft.commander.send_setpoint
        self.outbox.post("setpoint", lambda: send(roll, pitch, -yaw, thrust))

    def send_pose(self, pose: Sequence[float]) -> None:
        link = self._craft.extpos
        send = link.send_extpos if len(pose) == 3 else link.send_extpose
        self.outbox.post("pose", lambda: send(*pose))

    def send_arming(self, armed: bool) -> None:
        self.outbox.post("arming", lambda: self._craft.supervisor.send_arming_request(armed))

    def feed_watchdog(self) -> None:
        self.outbox.post("watchdog", self._craft.supervisor.send_emergency_stop_watchdog)

    def send_stop(self) -> None:
        """Cuts the motors, and tells the craft to expect no more setpoints."""
        commander = self._craft.commander

        def stop() -> None:
            for _ in range(3):  # Packets may be dropped.
                commander.send_stop_setpoint()
                commander.send_notify_setpoint_stop()

        self.outbox.post("setpoint", stop)

    def close(self) -> bool:
        """Whether everything was sent."""
        sent = self.outbox.close(_FLUSH_SECONDS) and not self.failure
        if driver := self._craft.link:  # Or `close_link` would send a setpoint, even in a dry run.
            self._craft.link = None
            _in_background(driver.close).join(_CLOSE_SECONDS)
        return sent

    def restart(self) -> bool:
        """After `close`, has the craft's radio chip restart its processor. Says whether it did."""
        if not self._url.strip().lower().startswith(("radio", "udp")):
            return False
        with contextlib.suppress(Exception):  # cflib raises nothing more exact.
            switch = require("cflib.utils.power_switch", "crazyflie").PowerSwitch(self._url)
            off = _insist(switch.stm_power_down)
            time.sleep(OFF_SECONDS)
            on = _insist(switch.stm_power_up)
            _in_background(switch.close)
            return off and on
        return False

    def _note_answer(self, packet: Any) -> None:
        if packet.port != _LINK_PORT and (packet.port, packet.channel) != _LOG_DATA:
            self._answered = link.now()

    def _fail(self, text: str) -> None:
        self.failure = text.strip().partition("\n")[0] or "no reason given"


def _insist(send: Callable[[], None]) -> bool:
    for _ in range(_TRIES):
        with contextlib.suppress(Exception):
            send()
            return True
    return False


def _in_background(work: Callable[[], None]) -> threading.Thread:
    thread = threading.Thread(target=work, daemon=True)
    thread.start()
    return thread
