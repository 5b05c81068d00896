"""Two Celery workers do plain, delayed, retried and joined tasks: REDIS_URL=... celery_jobs.py."""

import os
import subprocess
import sys
import time

from celery import Celery, Task, chord

URL = os.environ["REDIS_URL"]
app = Celery("celery_jobs", broker=URL, backend=URL)
app.conf.task_acks_late = True


@app.task(name="square")
def square(number: int) -> int:
    return number * number


@app.task(name="total")
def total(numbers: list[int]) -> int:
    return sum(numbers)


@app.task(name="stubborn", bind=True)
def stubborn(task: Task) -> int:
    if task.request.retries < 2:
        raise task.retry(countdown=0.1)
    return task.request.retries


def main() -> None:
    command = [sys.executable, "-m", "celery", "-A", "celery_jobs", "worker", "--pool=solo", "--without-mingle", "-E"]
    workers = [subprocess.Popen([*command, "-n", name], cwd=os.path.dirname(__file__)) for name in ["a@test", "b@test"]]
    try:
        assert any(len(app.control.ping(timeout=1, limit=2)) == 2 for _ in range(60))
        began = time.monotonic()
        delayed, retried = square.apply_async([9], countdown=1), stubborn.delay()
        assert chord(square.s(number) for number in range(50))(total.s()).get(timeout=60) == 40425
        assert (retried.get(timeout=60), delayed.get(timeout=60)) == (2, 81)
        assert time.monotonic() - began >= 1
        # What a dashboard asks.
        statistics = app.control.inspect(timeout=30, limit=2).stats()
        assert sum(worker["total"].get("square", 0) for worker in statistics.values()) == 51
    finally:
        for worker in workers:
            worker.kill()
            worker.wait()


if __name__ == "__main__":
    main()
