"""Jobs that compile side by side, each in its own process, and are then timed one at a time."""

import collections
import multiprocessing
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from multiprocessing.connection import Connection, wait
from typing import Literal

# A job yields updates to its row of results. After `ALONE` it resumes when no other job is running.
ALONE: Literal["alone"] = "alone"
Updates = Iterator[dict | Literal["alone"]]
Job = Callable[[], Updates]

CRASHED, OUT_OF_TIME = "crashed", "out of time"
_FINISHED = "finished"
# Processes that may exist for each one that runs. Those that wait hold their data and programs, so
# this bounds the memory; on 16 cores it lets the whole GPU check compile before any of it is timed.
_RESIDENT = 3
_NOTE_LENGTH = 200  # characters of an exception that fit in a table; stderr has the whole


def _serve(job: Job, pipe: Connection) -> None:
    try:
        for update in job():
            pipe.send(update)
            if update == ALONE:
                pipe.recv()
    except Exception as error:
        traceback.print_exc()
        message = " ".join(f"{type(error).__name__}: {error}".split())
        pipe.send({"outcome": CRASHED, "note": message[:_NOTE_LENGTH]})
    pipe.send(_FINISHED)


class _Worker:
    def __init__(self, job: Job, row: dict) -> None:
        context = multiprocessing.get_context("spawn")  # CUDA does not survive a fork
        self.row, self.is_waiting, self.has_ended = row, False, False
        self.pipe, far_end = context.Pipe()
        self._process = context.Process(target=_serve, args=(job, far_end))
        self._process.start()
        far_end.close()

    def receive(self) -> None:
        try:
            message = self.pipe.recv()
        except (EOFError, ConnectionError):
            self.end(CRASHED)
            self.row["note"] = f"the process ended with code {self._process.exitcode}"
            return
        if message == _FINISHED:
            self.end()
        elif message == ALONE:
            self.is_waiting = True
        else:
            self.row.update(message)

    def resume(self) -> None:
        self.is_waiting = False
        if self._process.is_alive():  # otherwise `receive` reports its end
            self.pipe.send(None)

    def end(self, outcome: str | None = None) -> None:
        if self.has_ended:
            return
        self._process.kill()
        self._process.join()
        self.pipe.close()
        self.is_waiting, self.has_ended = False, True
        if outcome is not None:
            self.row["outcome"] = outcome


def _listen(running: Sequence[_Worker], deadline: float) -> None:
    """Take the next messages, or end the workers if the deadline has passed."""
    heard = wait([worker.pipe for worker in running], max(0, deadline - time.monotonic()))
    for worker in running:
        if worker.pipe in heard:
            worker.receive()
        elif time.monotonic() >= deadline:
            worker.end(OUT_OF_TIME)


def run(jobs: Sequence[Job], at_once: int, shared_seconds: float, seconds: float) -> list[dict]:
    """Each job's row. Work side by side ends after `shared_seconds`, and all after `seconds`."""
    began = time.monotonic()
    shared_deadline, deadline = began + shared_seconds, began + seconds
    rows: list[dict] = [{} for _ in jobs]
    pending, workers = collections.deque(zip(jobs, rows, strict=True)), []
    try:
        while True:
            workers = [worker for worker in workers if not worker.has_ended]
            running = [worker for worker in workers if not worker.is_waiting]
            has_room = len(running) < at_once and len(workers) < _RESIDENT * at_once
            if pending and has_room and time.monotonic() < shared_deadline:
                workers.append(_Worker(*pending.popleft()))
            elif running:
                _listen(running, shared_deadline)
            elif workers:
                for worker in workers:
                    worker.resume()
                    while not worker.has_ended:
                        _listen([worker], deadline)
            else:
                break
    finally:
        for worker in workers:
            worker.end()
    for _, row in pending:
        row["outcome"] = OUT_OF_TIME
    return rows
