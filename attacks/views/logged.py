"""One site's messages as another tool logged them, in an .npz file."""

import zipfile
import zlib
from functools import partial
from pathlib import Path

import numpy as np

from fedsparse.arrays import Array, norm
from fedsparse.attacks.views.view import Exchange, Public, View
from fedsparse.errors import InputError
from fedsparse.protocol.job import Job
from fedsparse.protocol.session import Standardise
from fedsparse.protocol.solving import Dssal1Share, Dssal1Step, Multiply, Product
from fedsparse.storage import require_memory

_ARRAYS = ("requests", "answers")
_REMEDY = "Save both with numpy.savez(FILE, requests=..., answers=...), as rounds x features x p."
# Beyond these sizes, the fourth powers that errors are made of would overflow or vanish.
_LARGEST, _SMALLEST = 1e60, 1e-60
_SAME = 1e-6
_COPIES = 2


def read(path: Path) -> tuple[Array, Array]:
    """The requests and the answers. Pickled arrays are refused, as loading one would run code."""
    if not path.is_file():
        raise InputError(f"{path} is not a file. Check the path.")
    try:
        with zipfile.ZipFile(path) as archive:
            unpacked = sum(part.file_size for part in archive.infolist())
        require_memory(_COPIES * unpacked, f"Reading {path}", "Log fewer rounds.")
        with np.load(path, allow_pickle=False) as stored:
            if lacking := [name for name in _ARRAYS if name not in stored]:
                raise InputError(f"{path} has no array {lacking[0]!r}. {_REMEDY}")
            requests, answers = (np.asarray(stored[name]) for name in _ARRAYS)
    except (ValueError, EOFError, zipfile.BadZipFile, zlib.error):
        raise InputError(f"{path} is damaged, or holds more than numbers. {_REMEDY}") from None
    if requests.ndim != 3 or requests.shape != answers.shape or not requests.size:
        raise InputError(
            f"In {path}, the requests have the shape {requests.shape} and the answers "
            f"{answers.shape}. {_REMEDY}"
        )
    if requests.shape[2] > requests.shape[1]:
        raise InputError(f"In {path}, the shape {requests.shape} has p above features. {_REMEDY}")
    for name, array in zip(_ARRAYS, (requests, answers), strict=True):
        if array.dtype.kind not in "biuf" or not np.isfinite(array).all():
            raise InputError(f"In {path}, not all {name} are finite real numbers. Correct them.")
        if not _SMALLEST < float(np.abs(array.astype(np.float64)).max()) < _LARGEST:
            raise InputError(f"In {path}, the {name} are all zero, tiny or huge. Rescale them.")
    return requests.astype(np.float64), answers.astype(np.float64)


def view_of(site: str, requests: Array, answers: Array) -> View:
    """As plain products, in a job whose rule leaves every row as it is."""
    _, features, width = requests.shape
    job = Job.model_construct(sites=(site,), components=width, secure_aggregation=False)
    rule = Standardise(rows=2, means=np.zeros(features), scales=np.ones(features), total_variance=1)
    public = Public(job, tuple(map(str, range(1, features + 1))), rule, None)

    def load(k: int) -> tuple[Multiply, Product]:
        return Multiply(z=requests[k]), Product(product=answers[k])

    exchanges = [Exchange(k + 1, Multiply.kind, partial(load, k)) for k in range(len(requests))]
    return View(public, (site,), False, exchanges)


def as_dssal1(view: View) -> View | None:
    """The same messages as DSSAL1's, if the first has its mark: Z'S = -beta I.

    The paper keeps beta at the site, and constant. That mark gives it away.
    """
    ((_, first, share),) = view.read(view.exchanges[:1])
    overlap = first.z.T @ share.product
    beta = -float(np.trace(overlap)) / len(overlap)
    if not (beta > 0 and norm(overlap + beta * np.eye(len(overlap))) < _SAME * norm(overlap)):
        return None

    def load(exchange: Exchange) -> tuple[Dssal1Step, Dssal1Share]:
        ((_, query, share),) = view.read([exchange])
        answer = Dssal1Share(product=share.product, beta=np.array(beta), distance=np.array(0.0))
        return Dssal1Step(z=query.z, mu=0, stiffness=1), answer

    exchanges = [Exchange(e.round, Dssal1Step.kind, partial(load, e)) for e in view.exchanges]
    return View(view.public, view.sites, False, exchanges)
