import math
import multiprocessing
import signal
import sys
import threading
import time
import tracemalloc
from concurrent.futures import CancelledError, ThreadPoolExecutor

import numpy as np
import pytest
from qiskit import QuantumCircuit

from qiskit_paulitrunc import PauliTruncEstimator
from qiskit_paulitrunc._execution.progress import ProgressBar
from qiskit_paulitrunc.gradients import PauliTruncGradient
from qiskit_paulitrunc.job import Job, Session

from .loads import PATIENCE, ising, run_script, scrambler, values, wait_until

ENDLESS = {"max_terms": 100_000, "max_memory_mb": 1000}


@pytest.fixture
def gate(monkeypatch):
    """Holds a job once it has many terms, until the test lets it go on."""
    arrived, opened = threading.Event(), threading.Event()

    def show_gates(self, done, total, terms):
        if terms > 50_000:
            arrived.set()
            opened.wait(PATIENCE)

    monkeypatch.setattr(ProgressBar, "show_gates", show_gates)
    yield arrived, opened
    opened.set()


def test_a_finished_job():
    job = PauliTruncEstimator().run([ising(1)])
    assert job.result() is job.result()
    assert job.done() and job.in_final_state()
    assert not (job.cancel() or job.running() or job.cancelled())


@pytest.mark.parametrize("gradient", [False, True])
@pytest.mark.parametrize(
    ("pub", "options"),
    [
        (ising(12), {"min_abs_coeff": 2e-4}),
        (ising(8), {"max_terms": 60_000}),
        (ising(12), {"default_precision": 1e-9}),
        (scrambler(32, 2), {"max_weight": 4}),
    ],
)
def test_cancel_ends_the_work_and_frees_its_memory(pub, options, gradient, gate):
    estimator = PauliTruncEstimator(max_memory_mb=500, **options)
    tracemalloc.start()
    try:
        if gradient:
            job = PauliTruncGradient(estimator).run(*([part] for part in pub))
        else:
            job = estimator.run([pub])
        assert gate[0].wait(PATIENCE)
        arrays = array_bytes()
        assert job.running() and job.cancel() and job.cancelled()
        gate[1].set()
        with pytest.raises(CancelledError):
            job.result()
        assert job._worker.ended.wait(PATIENCE)
        assert array_bytes() < arrays / 2
    finally:
        tracemalloc.stop()


def array_bytes():
    return sum(trace.size for trace in tracemalloc.take_snapshot().traces if trace.size > 2**19)


def test_a_timeout_leaves_the_job_running_and_cancel_keeps_finished_results():
    estimator = PauliTruncEstimator(**ENDLESS)
    job = estimator.run([ising(2), ising(30, [0.8 + k / 1e4 for k in range(500)])])
    wait_until(job.finished_results)
    with pytest.raises(TimeoutError):
        job.result(0.01)
    assert job.running() and job.cancel()
    (result,) = job.finished_results()
    assert result.data.evs == values(estimator, [ising(2)])[0]


def test_a_cancelled_job_is_not_waited_for_without_end():
    release = threading.Event()
    job = Job(lambda _: release.wait(PATIENCE), Session(1, False))
    job.cancel()
    with pytest.raises(CancelledError):
        job.result()
    assert not job._worker.ended.is_set()
    release.set()


def test_other_errors_keep_their_traceback():
    with pytest.raises(ZeroDivisionError) as caught:
        Job(lambda _: 1 / 0, Session(1, False)).result()
    assert caught.traceback[-1].name == "<lambda>"


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="It needs an interval timer.")
def test_an_interrupt_cancels_and_running_jobs_do_not_hold_up_the_exit():
    done = run_script(f"""
        import multiprocessing, signal, time
        from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
        from qiskit_paulitrunc import PauliTruncEstimator
        from tests.loads import ising

        pub = ising(30, [0.8 + k / 1e5 for k in range(5000)])
        PauliTruncEstimator(max_terms=10_000).run([ising(6)]).result()
        job = PauliTruncEstimator(**{ENDLESS}).run([pub])
        signal.signal(signal.SIGALRM, signal.default_int_handler)
        signal.setitimer(signal.ITIMER_REAL, 0.3)
        try:
            job.result()
        except KeyboardInterrupt:
            print(job.status().name)
        context = multiprocessing.get_context({"fork" if sys.platform == "linux" else "spawn"!r})
        for pool in (ProcessPoolExecutor(1, context), ThreadPoolExecutor(1), None):
            PauliTruncEstimator(executor=pool, **{ENDLESS}).run([pub])
            time.sleep(0.3)
    """)
    assert done.stdout == "CANCELLED\n"
    assert "Traceback" not in done.stderr


@pytest.mark.parametrize("timeout", [math.inf, 1e300, 10**18, np.float32("inf")])
def test_a_timeout_of_any_length_waits(timeout):
    assert Job(lambda _: time.sleep(0.05) or 7, Session(1, False)).result(timeout) == 7


def test_a_bad_timeout_leaves_the_job_running():
    release = threading.Event()
    job = Job(lambda _: release.wait(PATIENCE), Session(1, False))
    for timeout, error in (("1", TypeError), (math.nan, ValueError), (-1, TimeoutError)):
        with pytest.raises(error):
            job.result(timeout)
    release.set()
    assert job.result()


@pytest.mark.skipif(sys.platform != "linux", reason="It forks.")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_child_never_waits_for_its_parents_threads():
    release, pub = threading.Event(), (QuantumCircuit(1), "Z")
    with ThreadPoolExecutor(1) as pool:
        estimator = PauliTruncEstimator(executor=pool)
        finished = estimator.run([pub])
        finished.result()
        running = Job(lambda _: release.wait(PATIENCE), Session(1, False))

        def child():
            assert finished.result()[0].data.evs == values(estimator, [pub]) == 1
            assert running.in_final_state()
            with pytest.raises(RuntimeError, match="forked"):
                running.result(PATIENCE)

        process = multiprocessing.get_context("fork").Process(target=child)
        process.start()
        process.join()
    release.set()
    assert process.exitcode == 0 and running.result()
