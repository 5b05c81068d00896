"""Two RQ workers do plain, delayed, retried, dependent and failing jobs: REDIS_URL=... rq_jobs.py."""

import os
import subprocess
import sys
import time
from collections.abc import Callable
from datetime import timedelta

from redis import Redis
from rq import Queue, Retry, Worker, get_current_job
from rq.command import send_shutdown_command

URL = os.environ["REDIS_URL"]


def square(number: int) -> int:
    return number * number


def stubborn() -> int:
    tries = get_current_job().connection.incr("tries")
    assert tries == 3
    return tries


def wait_until(condition: Callable[[], bool]) -> None:
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def main() -> None:
    redis = Redis.from_url(URL)
    queue = Queue(connection=redis)
    command = [os.path.dirname(sys.executable) + "/rq", "worker", "--url", URL, "--with-scheduler", "--quiet"]
    workers = [subprocess.Popen(command, cwd=os.path.dirname(__file__)) for _ in range(2)]
    try:
        wait_until(lambda: Worker.count(connection=redis) == 2)
        jobs = [queue.enqueue_in(timedelta(seconds=1), "rq_jobs.square", 9)]
        jobs.append(queue.enqueue("rq_jobs.square", 2, depends_on=jobs[0]))
        jobs.append(queue.enqueue("rq_jobs.stubborn", retry=Retry(max=2)))
        jobs += [queue.enqueue("rq_jobs.square", number) for number in range(10)]
        failing = queue.enqueue("rq_jobs.square", "no number")
        wait_until(lambda: (queue.finished_job_registry.count, queue.failed_job_registry.count) == (len(jobs), 1))
        assert [job.return_value() for job in jobs] == [81, 4, 3, *(number * number for number in range(10))]
        assert "TypeError" in failing.latest_result().exc_string
        wait_until(lambda: redis.info("clients")["blocked_clients"] == 2)
        for worker in Worker.all(connection=redis):
            send_shutdown_command(redis, worker.name)
        wait_until(lambda: Worker.count(connection=redis) == 0)
        # On any server, a worker's listening thread sleeps for 60 s if it reads the reply to
        # UNSUBSCRIBE before it is told to stop, and the worker waits for that thread.
        assert [worker.wait(120) for worker in workers] == [0, 0]
    finally:
        for worker in workers:
            worker.terminate()


if __name__ == "__main__":
    main()
