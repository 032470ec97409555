"""The executables. Signals and the environment are put in order before anything heavy is imported."""

from __future__ import annotations

import gc
import os
import signal
import sys
import threading
from collections.abc import Callable
from functools import partial
from importlib import import_module
from typing import Any, cast

from msnav.errors import InputError
from msnav.nodes.runtime import dds


def _on_signals(action: Callable[[], None]) -> None:
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: action())


def _skip_needless_imports() -> None:
    """Together these would add 30 ms to each node's start."""
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "1")  # it would search every installed package for them
    # Loading a message type also tries ROS's code generator, with its parser, and does without if that fails.
    sys.modules.setdefault("rosidl_generator_py.generate_py_impl", cast(Any, None))


def _serve(executable: str, class_name: str) -> None:
    _on_signals(partial(os._exit, 0))  # nothing can be lost yet, and compiling may take a while
    if not dds.ros_is_installed():
        raise InputError(f"{executable} needs ROS 2. Source it, or run `make setup` in msnav's checkout.")
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the matrices are small; BLAS threads only spin
    os.environ.update(dds.transport_variables(os.environ))
    _skip_needless_imports()
    gc.disable()
    import rclpy
    from rclpy.signals import SignalHandlerOptions

    kind = getattr(import_module(f"msnav.nodes.{executable}"), class_name)
    kind.warm_up()
    os.nice(kind.NICENESS)  # not sooner, or it would be ready last; not later, as each thread has its own
    gc.freeze()  # walking all that was just loaded would stall a message by tens of milliseconds
    gc.enable()
    stop = threading.Event()
    _on_signals(stop.set)
    try:
        rclpy.init(signal_handler_options=SignalHandlerOptions.NO)  # ROS must outlive the signal, to flush
    except RuntimeError as error:
        raise InputError(f"ROS could not start {executable}: {error}. Check its arguments.") from None
    try:
        kind(executable).serve(stop)
    finally:
        rclpy.shutdown()


def _run(executable: str, class_name: str) -> None:
    try:
        _serve(executable, class_name)
    except (InputError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)


ins_node = partial(_run, "ins_node", "InsNode")
lidar_node = partial(_run, "lidar_node", "LidarNode")
stereo_odometry = partial(_run, "stereo_odometry", "StereoOdometryNode")
stereo_bridge = partial(_run, "stereo_bridge", "BridgeNode")
fusion_node = partial(_run, "fusion_node", "FusionNode")
localization_node = partial(_run, "localization_node", "LocalizationNode")
georeference_node = partial(_run, "georeference_node", "GeoreferenceNode")
mapping_node = partial(_run, "mapping_node", "MappingNode")
bag_player = partial(_run, "bag_player", "BagPlayer")

if __name__ == "__main__":
    globals()[sys.argv[1]]()
