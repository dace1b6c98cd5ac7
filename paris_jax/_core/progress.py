"""Progress bars."""

from typing import Any

from tqdm.auto import tqdm


def progress_bar(shown: bool, **options: Any) -> tqdm:
    # An explicit `disable=False` would override the user's TQDM_DISABLE.
    return tqdm(**options) if shown else tqdm(disable=True)
