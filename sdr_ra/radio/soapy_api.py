"""SoapySDR's C library through ctypes, which works in any virtual environment and releases the GIL."""

import ctypes
import ctypes.util
import functools
import os
from collections.abc import Sequence
from ctypes import POINTER, byref, c_char_p, c_double, c_int, c_long, c_longlong, c_size_t, c_void_p
from typing import Any, Self

from sdr_ra.errors import UserError, require

TX, RX = 0, 1
END_BURST, HAS_TIME = 2, 4
TIMEOUT, STREAM_ERROR, CORRUPTION, OVERFLOW, NOT_SUPPORTED, TIME_ERROR, UNDERFLOW = range(-1, -8, -1)

_CHANNEL = (c_int, c_size_t)
_SIGNATURES: dict[str, tuple[Any, ...]] = {  # The result, then the arguments after the device.
    "unmake": (c_int,),
    "getHardwareKey": (c_void_p,),
    "getNumChannels": (c_size_t, c_int),
    "setMasterClockRate": (c_int, c_double),
    "getMasterClockRate": (c_double,),
    "setSampleRate": (c_int, *_CHANNEL, c_double),
    "getSampleRate": (c_double, *_CHANNEL),
    "setFrequency": (c_int, *_CHANNEL, c_double, c_void_p),
    "getFrequency": (c_double, *_CHANNEL),
    "setFrequencyComponent": (c_int, *_CHANNEL, c_char_p, c_double, c_void_p),
    "getFrequencyComponent": (c_double, *_CHANNEL, c_char_p),
    "setGain": (c_int, *_CHANNEL, c_double),
    "getGain": (c_double, *_CHANNEL),
    "setAntenna": (c_int, *_CHANNEL, c_char_p),
    "listAntennas": (POINTER(c_char_p), *_CHANNEL, POINTER(c_size_t)),
    "setClockSource": (c_int, c_char_p),
    "getClockSource": (c_void_p,),
    "setTimeSource": (c_int, c_char_p),
    "getTimeSource": (c_void_p,),
    "listSensors": (POINTER(c_char_p), POINTER(c_size_t)),
    "readSensor": (c_void_p, c_char_p),
    "listChannelSensors": (POINTER(c_char_p), *_CHANNEL, POINTER(c_size_t)),
    "readChannelSensor": (c_void_p, *_CHANNEL, c_char_p),
    "writeSetting": (c_int, c_char_p, c_char_p),
    "getHardwareTime": (c_longlong, c_char_p),
    "setHardwareTime": (c_int, c_longlong, c_char_p),
    "setupStream": (c_void_p, c_int, c_char_p, POINTER(c_size_t), c_size_t, c_void_p),
    "getStreamMTU": (c_size_t, c_void_p),
    "closeStream": (c_int, c_void_p),
    "activateStream": (c_int, c_void_p, c_int, c_longlong, c_size_t),
    "deactivateStream": (c_int, c_void_p, c_int, c_longlong),
    "readStream": (c_int, c_void_p, c_void_p, c_size_t, POINTER(c_int), POINTER(c_longlong), c_long),
    "writeStream": (c_int, c_void_p, c_void_p, c_size_t, POINTER(c_int), c_longlong, c_long),
    "readStreamStatus": (c_int, c_void_p, POINTER(c_size_t), POINTER(c_int), POINTER(c_longlong), c_long),
}


@functools.cache
def library() -> ctypes.CDLL:
    """SDR_RA_SOAPY_LIBRARY names one outside the system's search path."""
    chosen = os.environ.get("SDR_RA_SOAPY_LIBRARY")
    try:
        lib = ctypes.CDLL(chosen or ctypes.util.find_library("SoapySDR") or "libSoapySDR.so.0.8")
        lib.SoapySDR_getABIVersion.restype = c_char_p
    except (OSError, AttributeError) as error:
        raise UserError(
            "SoapySDR 0.8 is not installed: on Debian or Ubuntu, run "
            "`sudo apt install --no-install-recommends libsoapysdr0.8 soapysdr0.8-module-uhd`"
        ) from error
    abi = lib.SoapySDR_getABIVersion().decode()
    require(
        abi.partition("-")[0] == "0.8", f"SoapySDR has ABI {abi}, and only 0.8 is supported: install libsoapysdr0.8"
    )
    lib.SoapySDRDevice_lastError.restype = c_char_p
    lib.SoapySDRDevice_makeStrArgs.restype, lib.SoapySDRDevice_makeStrArgs.argtypes = c_void_p, [c_char_p]
    lib.SoapySDR_listModules.restype = POINTER(c_char_p)
    lib.SoapySDR_free.argtypes, lib.SoapySDRStrings_clear.argtypes = [c_void_p], [c_void_p, c_size_t]
    for name, (result, *arguments) in _SIGNATURES.items():
        function = getattr(lib, f"SoapySDRDevice_{name}")
        function.restype, function.argtypes = result, [c_void_p, *arguments]
    return lib


def abi_version() -> str:
    return str(library().SoapySDR_getABIVersion().decode())


def modules() -> list[str]:
    """The paths of the installed device modules. Listing them loads none."""
    count = c_size_t()
    return _strings(library().SoapySDR_listModules(byref(count)), count)


def _strings(array: Any, count: c_size_t) -> list[str]:
    found = [array[index].decode(errors="replace") for index in range(count.value)]
    library().SoapySDRStrings_clear(byref(array), count)
    return found


class Kwargs(ctypes.Structure):
    _fields_ = (("size", c_size_t), ("keys", POINTER(c_char_p)), ("vals", POINTER(c_char_p)))

    @classmethod
    def of(cls, **options: object) -> Self:
        texts = c_char_p * len(options)
        return cls(
            len(options), *(texts(*(str(each).encode() for each in part)) for part in (options, options.values()))
        )


class Handle:
    """An open device. `call` raises what the driver throws, and `raw` returns a stream call's code as it is."""

    def __init__(self, args: str, name: str) -> None:
        self._lib, self.name = library(), name
        self._functions = {function: getattr(self._lib, f"SoapySDRDevice_{function}") for function in _SIGNATURES}
        self._device = self._lib.SoapySDRDevice_makeStrArgs(args.encode())
        require(self._device, f"cannot open {name}: {self.last_error()}")

    def raw(self, function: str, *arguments: Any) -> Any:
        return self._functions[function](self._device, *arguments)

    def addresses(self, function: str) -> tuple[int, int]:
        """Those of a function and of its first argument, for compiled code to call it by."""
        return ctypes.cast(self._functions[function], c_void_p).value or 0, self._device

    def call(self, function: str, *arguments: Any) -> Any:
        result = self.raw(function, *(each.encode() if isinstance(each, str) else each for each in arguments))
        if self._lib.SoapySDRDevice_lastStatus():
            raise UserError(f"{self.name} failed in {function}: {self.last_error()}")
        return result

    def text(self, function: str, *arguments: Any) -> str:
        """The result of a call that returns a string."""
        pointer = self.call(function, *arguments)
        text = ctypes.string_at(pointer).decode(errors="replace")
        self._lib.SoapySDR_free(pointer)
        return text

    def open_stream(self, direction: int, channels: Sequence[int]) -> int:
        chosen = (c_size_t * len(channels))(*channels)
        return int(self.call("setupStream", direction, "CS16", chosen, len(channels), None))

    def close_stream(self, stream: int) -> None:
        self.raw("deactivateStream", stream, 0, 0)
        self.raw("closeStream", stream)

    def texts(self, function: str, *arguments: Any) -> list[str]:
        """The result of a call that returns a list of strings."""
        count = c_size_t()
        return _strings(self.call(function, *arguments, byref(count)), count)

    def sensors(self, *channel: int) -> dict[str, str]:
        """The lock sensors of the device, or of one (direction, channel)."""
        kind = "Channel" if channel else ""
        keys = self.texts(f"list{kind}Sensors", *channel)
        return {key: self.text(f"read{kind}Sensor", *channel, key) for key in keys if key.endswith("_locked")}

    def last_error(self) -> str:
        """What the driver threw in this thread's last call, if it did."""
        return " ".join(self._lib.SoapySDRDevice_lastError().decode(errors="replace").split())
