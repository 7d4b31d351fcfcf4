"""The Crazyflie firmware's side of CRTP's services: identity, logging and parameters."""

import math
import struct
from collections.abc import Callable, Iterator, Mapping, Sequence

from tomrl.bridge.crazyflie import CONTROLLER, ESTIMATOR, INITIAL, KALMAN, RATE_MODES, RESET
from tomrl.bridge.positioning import VARIANCES
from tomrl.bridge.props_off import MOTORS

PROTOCOL = 12
_UINT16, _UINT32, _INT16, _FLOAT = 2, 3, 5, 7
_UINT8_PARAM, _FLOAT_PARAM, _READ_ONLY = 8, 6, 0x40
_CODES = dict(enumerate("BHIbhife", 1))  # Of each log type, for `struct`.
_MOTION = ("x", "y", "z", "vx", "vy", "vz")
_VARIABLES = {
    **{f"stateEstimate.{name}": _FLOAT for name in (*_MOTION, "qw", "qx", "qy", "qz")},
    **{f"gyro.{axis}": _FLOAT for axis in "xyz"},
    **{f"stateEstimateZ.{n}": _INT16 for n in (*_MOTION, "rateRoll", "ratePitch", "rateYaw")},
    "stateEstimateZ.quat": _UINT32,
    "supervisor.info": _UINT16,
    **dict.fromkeys(VARIANCES, _FLOAT),
    **dict.fromkeys(MOTORS, _UINT16),
}
_DECKS = {"deck.bcLighthouse4": "absolute", "deck.bcFlow2": "flow", "deck.bcLoco": None}
_PARAMETERS = {
    **dict.fromkeys((*RATE_MODES, CONTROLLER, ESTIMATOR, RESET), _UINT8_PARAM),
    **dict.fromkeys(INITIAL, _FLOAT_PARAM),
    **dict.fromkeys(_DECKS, _UINT8_PARAM | _READ_ONLY),
}
_COMPLEMENTARY = 1  # The estimator of a craft without a deck.
_NO_ENTRY, _TOO_BIG, _BLOCK_BYTES = 2, 7, 26


class Services:
    def __init__(self, positioning: str) -> None:
        self.parameters: dict[str, float] = {
            **dict.fromkeys(_PARAMETERS, 0),
            **dict.fromkeys((*RATE_MODES[:2], CONTROLLER), 1),
            **{name: int(kind == positioning) for name, kind in _DECKS.items()},
            ESTIMATOR: _COMPLEMENTARY if positioning == "none" else KALMAN,
        }
        self._blocks: dict[int, list[tuple[str, int]]] = {}
        self._periods: dict[int, int] = {}  # Of the blocks that run, in 10 ms.

    @property
    def modes(self) -> list[float]:
        """Of roll, pitch and yaw: 0 takes a rate, and 1 an angle."""
        return [self.parameters[name] for name in RATE_MODES]

    def answer(self, port: int, channel: int, data: bytes) -> bytes | None:
        """Raises `IndexError` or `struct.error` for a malformed request."""
        match port, channel:
            case 15, 0:
                return data
            case 15, 1:
                return b"Bitcraze Crazyflie".ljust(30, b"\0")
            case 13, 1 if data[0] == 0:
                return struct.pack("<Bi", 0, PROTOCOL)
            case 4, 0 if data[0] == 1:
                return bytes([1, 0])
            case 5, 0:
                return _contents(_VARIABLES, data, bytes([16, 128]))
            case 5, 1:
                return self._control(data)
            case 2, 0:
                return _contents(_PARAMETERS, data, b"")
            case 2, 1 | 2:
                return self._parameter(data, channel == 2)
        return None

    def logs(
        self, ticks: int, read: Callable[[], tuple[list[float], list[float]]]
    ) -> Iterator[tuple[bytes, bool]]:
        """The blocks that are due after that many ticks of 10 ms, and whether each is a state."""
        due = [block for block, period in self._periods.items() if ticks % period == 0]
        values, stamp = _values(*read()) if due else {}, (10 * ticks % 2**24).to_bytes(3, "little")
        for block in due:
            parts = (_pack(values[name], kind) for name, kind in self._blocks[block])
            state = any(name.startswith("stateEstimate") for name, _ in self._blocks[block])
            yield bytes([block]) + stamp + b"".join(parts), state

    def _parameter(self, data: bytes, write: bool) -> bytes | None:
        name, kind = list(_PARAMETERS.items())[struct.unpack_from("<H", data)[0]]
        code = "<f" if kind == _FLOAT_PARAM else "<B"
        if not write:
            return data[:2] + b"\0" + struct.pack(code, self.parameters[name])
        (value,) = struct.unpack(code, data[2:])
        if kind & _READ_ONLY or not math.isfinite(value):
            return None
        self.parameters[name] = value
        return data

    def _control(self, data: bytes) -> bytes:
        command, block = data[0], data[1] if len(data) > 1 else 0
        if command == 5:
            self._blocks, self._periods = {}, {}
        elif command != 6 and block not in self._blocks:
            return bytes([command, block, _NO_ENTRY])
        elif command in (6, 7):  # A packet may end in the first byte of an entry.
            entries = struct.iter_unpack("<BH", data[2 : len(data) - (len(data) - 2) % 3])
            listed = self._blocks[block] if command == 7 else []
            listed = listed + [(list(_VARIABLES)[index], kind & 15) for kind, index in entries]
            if sum(struct.calcsize(_CODES[kind]) for _, kind in listed) > _BLOCK_BYTES:
                return bytes([command, block, _TOO_BIG])
            self._blocks[block] = listed
        elif command == 3:
            self._periods[block] = max(data[2], 1)
        elif command in (2, 4):
            self._periods.pop(block, None)
            if command == 2:
                del self._blocks[block]
        return bytes([command, block, 0])


def pack_quaternion(xyzw: Sequence[float]) -> int:
    """The index of the largest part, then ten bits for each other: its sign and its size."""
    largest = max(range(4), key=lambda index: abs(xyzw[index]))
    others = (part * math.copysign(1, xyzw[largest]) for i, part in enumerate(xyzw) if i != largest)
    fields = [512 * int(part < 0) + min(round(abs(part) * 2**0.5 * 511), 511) for part in others]
    return largest << 30 | fields[0] << 20 | fields[1] << 10 | fields[2]


def _values(state: list[float], others: list[float]) -> dict[str, float]:
    p, q, r = state[10:]
    scaled = (1000 * value for value in (*state[:6], p, -q, r))
    packed = pack_quaternion([*state[7:10], state[6]])
    values = (*state[:10], *map(math.degrees, state[10:]), *scaled, packed, *others)
    return dict(zip(_VARIABLES, values, strict=True))


def _pack(value: float, kind: int) -> bytes:
    if _CODES[kind] in "fe":
        return struct.pack(f"<{_CODES[kind]}", value)
    size = struct.calcsize(_CODES[kind])
    return (round(value) % 256**size).to_bytes(size, "little")


def _contents(entries: Mapping[str, int], request: bytes, limits: bytes) -> bytes:
    if request[0] == 3:
        return struct.pack("<BHI", 3, len(entries), len(entries)) + limits
    name, kind = list(entries.items())[struct.unpack_from("<H", request, 1)[0]]
    return request[:3] + bytes([kind]) + name.replace(".", "\0").encode() + b"\0"
