"""The progress bar."""

import threading

from pyscpb.runtime import progress


def test_the_bar_is_redrawn_while_nothing_is_reported_and_not_after_its_end(monkeypatch):
    redrawn = threading.Semaphore(0)

    class Bar:
        refresh = staticmethod(redrawn.release)

        def close(self):
            pass

    monkeypatch.setattr(progress, "_bar", Bar)
    monkeypatch.setattr(progress, "_TICK", 0.001)
    before = set(threading.enumerate())
    monitor = progress.Monitor(show=True)
    [ticker] = set(threading.enumerate()) - before
    assert all(redrawn.acquire(timeout=60) for _ in range(3))
    monitor.close()
    ticker.join(60)
    assert not ticker.is_alive()
