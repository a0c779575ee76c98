"""Runs saves and uploads in a thread, one after the other, while the devices go on."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor


class Background(ThreadPoolExecutor):
    """Runs tasks in order. Once one has failed, no later one runs, so nothing is built on half a save."""

    def __init__(self) -> None:
        super().__init__(1, "cdjax-saving")
        self.failure: Exception | None = None

    def start(self, work: Callable[[], None]) -> None:
        def attempt() -> None:
            try:
                if self.failure is None:
                    work()
            except Exception as error:
                self.failure = error

        self.submit(attempt)

    def finish(self) -> None:
        """Waits for all tasks, and raises what one of them raised."""
        self.submit(lambda: None).result()
        if self.failure:
            raise self.failure
