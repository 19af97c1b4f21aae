"""Messages are shared with the command, so they name its flags. Here they get the parameters."""

import re
import warnings

from sklearn.base import BaseEstimator

from fedsparse.observer import Observer

_PARAMETERS = {
    "components": "n_components",
    "nonzeros": "n_nonzeros",
    "transform": "count_transform",
}


def in_python(message: object, model: BaseEstimator) -> str:
    def parameter(flag: re.Match[str]) -> str:
        negated, name = flag[1], _PARAMETERS.get(flag[2], flag[2].replace("-", "_"))
        if name not in model.get_params(deep=False):
            return flag[0]
        return f"`{name}=False`" if negated else f"`{name}`"

    return re.sub(r"--(no-)?([a-z-]+)", parameter, str(message))


class Warner(Observer):
    def __init__(self, model: BaseEstimator) -> None:
        self._model = model

    def warning(self, text: str) -> None:
        warnings.warn(in_python(text, self._model), UserWarning, 2)
