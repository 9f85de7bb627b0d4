"""An executor that stands for other computers."""

import pickle
from concurrent.futures import ThreadPoolExecutor


class Pickling(ThreadPoolExecutor):
    """Jobs and their results travel as copies. The first few jobs are lost."""

    def __init__(self, threads, losses=0):
        super().__init__(threads)
        self.jobs, self._losses = 0, losses

    def submit(self, job, item):
        self.jobs += 1
        return super().submit(self._run, pickle.dumps(job), item, self.jobs <= self._losses)

    @staticmethod
    def _run(job, item, is_lost):
        if is_lost:
            raise ConnectionError
        return pickle.loads(pickle.dumps(pickle.loads(job)(item)))
