"""Progress bars."""

from typing import Any

from tqdm import tqdm  # `tqdm.auto` warns in a notebook without widgets


def progress_bar(shown: bool, **options: Any) -> tqdm:
    # An explicit `disable=False` would override the user's TQDM_DISABLE.
    return tqdm(**options) if shown else tqdm(disable=True)
