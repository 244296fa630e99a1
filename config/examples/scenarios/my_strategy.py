"""fairgate simulate runaway-batch --strategy my_strategy.py:Linear"""

from loadtests.lab.strategies import Answer, Strategy


class Linear(Strategy):
    def retry(self, attempt: int, answer: Answer) -> float | None:
        return 3 * attempt + self.rng.random()
