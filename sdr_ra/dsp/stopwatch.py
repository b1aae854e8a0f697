"""Time per stage, for the profiler. The normal path carries the idle stopwatch, whose laps do nothing."""

import time


class Stopwatch:
    """Adds the time since the last lap to the stage that is named."""

    def __init__(self) -> None:
        self.stages_ns: dict[str, int] = {}
        self._last_ns = time.perf_counter_ns()

    def restart(self) -> None:
        """Begin a lap now, leaving out the time since the last one."""
        self._last_ns = time.perf_counter_ns()

    def lap(self, stage: str, ago_s: float = 0.0) -> None:
        """With `ago_s`, the lap ended that long ago, as a kernel measured it."""
        now = time.perf_counter_ns() - int(1e9 * ago_s)
        self.stages_ns[stage] = self.stages_ns.get(stage, 0) + now - self._last_ns
        self._last_ns = now

    def add(self, stage: str, seconds: float) -> None:
        """Count time that was measured elsewhere."""
        self.stages_ns[stage] = self.stages_ns.get(stage, 0) + round(1e9 * seconds)

    def collect(self) -> dict[str, int]:
        """The times so far, which are then forgotten."""
        stages, self.stages_ns = self.stages_ns, {}
        return stages


class _Idle(Stopwatch):
    def lap(self, stage: str, ago_s: float = 0.0) -> None:
        pass


IDLE: Stopwatch = _Idle()
