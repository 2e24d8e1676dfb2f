"""Which of a run's time counts as taken over by a GPU."""

from scripts.bench.speed.device_clock import DeviceClock


class SlowMatcher:
    """Each kind of work takes its own power of ten on a made-up clock."""

    now = 0

    def spend(self, seconds):
        self.now += seconds

    def match_patches(self, searches, sweeps):
        self.spend(1)
        return (self.spend(10) or sweeps() for _ in searches)

    def grid_costs(self, layers):
        return lambda planes: self.spend(100)


def test_only_the_interfaces_work_counts_even_when_it_is_put_off():
    plain = SlowMatcher()
    clock = DeviceClock(lambda: plain.now)
    matcher = clock.watching(plain)
    for _ in matcher.match_patches(range(2), lambda: plain.spend(1000)):
        matcher.spend(10_000)
    matcher.grid_costs(None)(None)
    plain.grid_costs(None)(None)
    assert (clock.seconds, plain.now) == (121, 22_221)
