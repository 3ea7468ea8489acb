import math
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.process import in_new_process
from xfrk._runtime import cgroups, threads


@pytest.mark.parametrize(
    ("files", "cores"),
    [
        ({"proc/self/cgroup": "0::/", "sys/fs/cgroup/cpu.max": "max 100000"}, math.inf),
        ({"proc/self/cgroup": "0::/pod/job", "sys/fs/cgroup/pod/cpu.max": "150000 100000"}, 1.5),
        (
            {
                "proc/self/cgroup": "4:cpu,cpuacct:/job",
                "sys/fs/cgroup/cpu/job/cpu.cfs_quota_us": "200000",
                "sys/fs/cgroup/cpu/job/cpu.cfs_period_us": "100000",
                "sys/fs/cgroup/cpu/cpu.cfs_quota_us": "-1",
                "sys/fs/cgroup/cpu/cpu.cfs_period_us": "100000",
            },
            2,
        ),
    ],
)
def test_a_containers_quota_is_read(files, cores, tmp_path):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert cgroups.cpu_quota(tmp_path) == cores


def test_a_quota_limits_the_cores(monkeypatch):
    monkeypatch.setattr(threads, "_quota", lambda: 0.5)
    assert threads.core_count() == 1


class LimitedByThread(threading.local):
    """A library such as MKL, in which each thread has a limit of its own."""

    count = 8

    def get_num_threads(self):
        return self.count

    def set_num_threads(self, count):
        self.count = count


def test_a_limit_that_holds_for_one_thread_is_set_in_each(monkeypatch):
    library = LimitedByThread()
    monkeypatch.setattr(threads, "_blas_libraries", lambda: ([], [library]))

    def inside_and_after():
        with threads.single_blas():
            inside = library.count
        return inside, library.count

    with threads.single_blas(), ThreadPoolExecutor(1) as pool:
        assert pool.submit(inside_and_after).result() == (1, 8)


def test_omp_num_threads_limits_series_and_lazy_results():
    code = """
import threading
from tests import made
from xfrk.core.estimation.solve import Solve
running, most, solve = set(), [0], Solve.__init__
def counted(*arguments):
    running.add(threading.get_ident())
    most[0] = max(most[0], len(running))
    solve(*arguments)
    running.discard(threading.get_ident())
Solve.__init__ = counted
made.series(8, 40).chunk(time=1).frk.fill("z").compute()
print(most[0])
"""
    assert in_new_process(code, OMP_NUM_THREADS="1") == "1"


@pytest.mark.slow
def test_models_are_saved_loaded_and_pickled_in_many_threads_at_once(folder):
    code = """
import pickle, sys
from concurrent.futures import ThreadPoolExecutor
import xfrk
from tests import made
model = made.points(40).frk.fit("z")
def round_trip(number):
    model.save(f"{number}.nc")
    return repr(pickle.loads(pickle.dumps(xfrk.load(f"{number}.nc"))))
sys.setswitchinterval(1e-5)
with ThreadPoolExecutor(6) as pool:
    print(set(pool.map(round_trip, range(18))) == {repr(model)})
"""
    assert in_new_process(code) == "True"
