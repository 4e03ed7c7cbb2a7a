"""The error rates of a model's outliers: on clean samples, and with some units moved."""

import numpy as np

_BATCH = 25


def _batch(flagged, case, planted, batch):
    rng, counts = np.random.default_rng([batch, planted]), []
    for _ in range(_BATCH):
        outlier, moved = flagged(rng, planted, *case)
        counts.append([outlier.any(), outlier[moved].sum(), outlier.sum() - outlier[moved].sum()])
    return np.mean(counts, axis=0)


def rates(pool, flagged, cases, clean=500, dirty=100):
    """`flagged(rng, planted, *case)` gives a mask of the outliers and the rows that it moved.

    `cases` maps a title to the number of units to move, followed by the case.
    """
    yield ["Case", "Clean samples with any outlier", "Planted outliers found", "Good units flagged with them"]
    for title, (planted, *case) in cases.items():
        (alarms, _, _), (_, found, swamped) = (
            np.mean(pool.starmap(_batch, [(flagged, case, moved, b) for b in range(count // _BATCH)]), axis=0)
            for moved, count in ((0, clean), (planted, dirty))
        )
        yield [title, f"{alarms:.1%}", f"{found / planted:.1%}", f"{swamped:.2f}"]


def outliers(ds):
    return ds.fs.outliers()["outlier"].values.ravel()
