import os
import signal

import dask
import dask.dataframe as dd
import pytest
from distributed import Client, LocalCluster

import vcfast as vc
from tests.helpers import assert_close, assert_same_fit, fit
from tests.stream.cases import CASES, FOLDS, assert_same_as_in_memory, varied_cohort
from vcfast._stream.dask import DaskSource


def partitioned(*parts):
    return dd.from_delayed([dask.delayed(part) for part in parts], meta=parts[0][:0])


def scattered(data):
    """Subjects spread over the partitions, of which one is empty."""
    rows = data.sample(frac=1, random_state=0)
    return partitioned(rows[:200], rows[:0], rows[200:550], rows[550:])


@pytest.mark.parametrize("name", ["knots by folds", "levels and means", "missing", "counts"])
def test_scattered_subjects_on_the_default_scheduler(name):
    data = varied_cohort()
    assert_same_as_in_memory(scattered(data), data, **CASES[name])


def test_partitions_that_hold_whole_subjects_are_not_shuffled(monkeypatch):
    data = varied_cohort()
    frame = partitioned(*(part for _, part in data.groupby(data["id"] // 8)))
    monkeypatch.setattr(dd.DataFrame, "shuffle", None)
    with dask.config.set(scheduler="synchronous"):
        assert_same_fit(fit(frame), fit(data), 1e-9)


def test_a_subject_on_a_border_between_partitions_counts_once():
    data = varied_cohort()
    data["id"] = data["id"].map("{:03}".format).astype("category")
    result = fit(dd.from_pandas(data, npartitions=7))
    assert result.n_subjects == 90
    assert_same_fit(result, fit(data), 1e-9)
    with pytest.raises(vc.InputError, match="not supported for a Dask DataFrame"):
        result.influence()


@pytest.mark.filterwarnings("ignore::ResourceWarning")  # the dead worker's sockets
@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
def test_a_cluster_of_two_processes_of_which_one_is_killed(monkeypatch):
    data, passes, reduce = varied_cohort(), [], DaskSource.reduce
    settings = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **settings) as cluster,
        Client(cluster) as client,
    ):
        assert_same_as_in_memory(scattered(data), data, **CASES["missing"])
        processes = client.run(os.getpid)

        def killing(self, function, merge):
            passes.append(function)
            if len(passes) == 3:  # the folds are dealt, and their sums are next
                holder = max(client.has_what().items(), key=lambda held: len(held[1]))[0]
                os.kill(processes[holder], signal.SIGKILL)
            return reduce(self, function, merge)

        monkeypatch.setattr(DaskSource, "reduce", killing)
        result, expected = fit(scattered(data), FOLDS), fit(data, FOLDS)
        assert_close(result.band()["upper"], expected.band()["upper"], 1e-6)
        assert len(passes) > 3
        assert set(client.run(os.getpid).values()) != set(processes.values())
