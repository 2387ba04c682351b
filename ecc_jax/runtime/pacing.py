"""How much work each compiled call gets, so that progress shows and signals are heard."""

_USUAL_SECONDS = 2.0
_LONGEST_SECONDS = 20.0


class Pacer:
    """Aims at calls of about two seconds, and longer where a fixed cost would waste most of one.

    Draining a pool costs the same however few frames went in. Shrinking the calls to meet the
    usual time would then only make things slower, without end.
    """

    def __init__(self, size: int, most: int, has_fixed_cost: bool = False) -> None:
        self.size = min(size, most)
        self._most = most
        self._longest = _LONGEST_SECONDS if has_fixed_cost else _USUAL_SECONDS
        self._slow_rate = 0.0

    def record(self, work: int, seconds: float) -> None:
        """Sets `size` from how long the last call took."""
        rate = work / max(float(seconds), 1e-6)
        if seconds < _USUAL_SECONDS:
            size = max(self.size, min(8 * work, rate * _USUAL_SECONDS))
        elif seconds > self._longest:
            size = rate * self._longest
        elif work >= self.size:
            size = min(2 * work, rate * self._longest) if rate > 1.2 * self._slow_rate else work
            self._slow_rate = rate
        else:
            size = self.size
        self.size = max(1, min(int(size), self._most))
