"""`emulate`: a scenario's robot on loopback."""

from typing import TYPE_CHECKING, Any

from tomrl.bridge.settings import Emulation
from tomrl.commands.runs.config import Config
from tomrl.errors import InputError

if TYPE_CHECKING:
    from tomrl.bridge.emulators.base import Emulator


def emulate(**settings: Any) -> "Emulator":
    """Emulates a scenario's robot and its supervisor on this computer.

    Args:
      **settings: The flags of `tomrl emulate`, as keywords.

    Returns:
      A context manager. While it is entered, the robot can be reached at its `url`.
    """
    chosen = Emulation.create(settings)
    shared = {name: getattr(chosen, name) for name in ("scenario", "gaps", "delay_spread")}
    config = Config.create({name: value for name, value in shared.items() if value})
    place, law = config.definition.unadapted, config.laws[0]
    if not place.robot:
        raise InputError(f"--scenario={chosen.scenario} has no robot; lakes and rooms have")
    chosen.refuse_foreign(place.robot)

    from tomrl.bridge.emulators.crazyflie import CrazyflieEmulator
    from tomrl.bridge.emulators.surveyor import SurveyorEmulator
    from tomrl.training import devices

    devices.start()
    emulators: dict[str, Any] = {each.robot: each for each in (SurveyorEmulator, CrazyflieEmulator)}
    return emulators[place.robot](place, law, chosen)
