"""fairgate simulate runaway-batch --strategy my_strategy.py:Linear --strategy retry-after"""

from loadtests.lab.strategies import Answer, Strategy


class Linear(Strategy):
    """Waits five seconds longer each time, or as long as the gateway asks."""

    def retry(self, attempt: int, answer: Answer) -> float | None:
        return max(5 * attempt, answer.retry_after) + self.random.random()
