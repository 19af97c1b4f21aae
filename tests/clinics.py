"""Made-up patients, of whom one has a gap or an imputed value."""

import numpy as np

CLINIC = ["age", "sex", "sbp", "chol", "hdl", "bmi", "glucose", "pulse"]
PATIENT, CHOL, HDL = 250, CLINIC.index("chol"), CLINIC.index("hdl")


def clinic(seed=0):
    """600 made-up patients, with the decimals that such measurements have."""
    rng = np.random.default_rng(seed)
    scores = 0.8 * rng.normal(size=(600, 8)) + 0.6 * rng.normal(size=(600, 1))
    table = scores * [11, 1, 17, 40, 12, 4, 0.9, 11] + [56, 0, 131, 212, 52, 27, 5.6, 72]
    table[:, 1] = table[:, 1] > 0
    return np.column_stack([c.round(d) for c, d in zip(table.T, [0] * 5 + [1, 1, 0], strict=True)])


def one_gap(table):
    table[PATIENT, CHOL] = np.nan


def skipped_panel(table):
    table[5::20, [CHOL, HDL]] = table[PATIENT, CHOL] = np.nan


def odd_decimals(table):
    table[PATIENT, CHOL] += 0.417


def imputed_mean(table):
    table[PATIENT, CHOL] = np.delete(table[:, CHOL], PATIENT).mean()


def imputed_by_regression(table):
    table[PATIENT, CHOL] = 203.71828182845905


def clinic_with(change, seed=0):
    change(table := clinic(seed))
    return table


ODD_CELLS = {
    "one gap": one_gap,
    "a skipped panel and one more gap": skipped_panel,
    "one value with three more decimals": odd_decimals,
    "one imputed mean": imputed_mean,
    "one value imputed by regression": imputed_by_regression,
}
