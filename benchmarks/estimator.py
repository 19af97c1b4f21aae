"""The estimator against scikit-learn's SparsePCA, at the same share of zeros."""

import time

import numpy as np
from sklearn.decomposition import SparsePCA

from common import images_by_digit, report, tissue
from fedsparse import FederatedSparsePCA
from fedsparse.problems.sparse_pca import adjusted_variances


def timed(estimator, table: np.ndarray, data) -> dict:
    began = time.perf_counter()
    z = estimator.fit(data).components_.T
    seconds = time.perf_counter() - began
    # SparsePCA's components are not orthogonal, so the variance within their span is given too.
    spanned = np.sum((table @ np.linalg.qr(z)[0]) ** 2)
    return {
        "seconds": round(seconds, 2),
        "zeros": round(float(np.mean(z == 0)), 3),
        "adjusted variance": round(
            adjusted_variances(z.T @ table.T @ table @ z).sum() / np.sum(table**2), 4
        ),
        "variance in span": round(spanned / np.sum(table**2), 4),
    }


def main() -> None:
    figures = {}
    # SparsePCA's time depends strongly on its penalty, so there are several, from its default up.
    cases = [("tissue", tissue(), 5, alpha) for alpha in (1, 2.5, 4)]
    cases += [("images", images_by_digit(), 10, alpha) for alpha in (1, 4, 10)]
    for data, tables, p, alpha in cases:
        name = f"{data}, alpha {alpha}"
        if not tables:
            continue
        pooled = np.vstack(tables)
        varies = pooled.std(axis=0) > 0
        mean, scale = pooled.mean(axis=0)[varies], pooled.std(axis=0)[varies]
        tables = [(table[:, varies] - mean) / scale for table in tables]
        table = np.vstack(tables)
        theirs = timed(SparsePCA(p, alpha=alpha, random_state=0), table, table)
        figures[name] = {"SparsePCA": theirs}
        for algorithm in ("gram", "nystrom"):
            ours = FederatedSparsePCA(p, sparsity=theirs["zeros"], algorithm=algorithm)
            figures[name][algorithm] = found = timed(ours, table, tables)
            found["times faster"] = round(theirs["seconds"] / found["seconds"], 1)
    report("estimator", figures)


if __name__ == "__main__":
    main()
