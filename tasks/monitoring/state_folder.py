"""Guards the folder of a monitored place, so that its state is replaced whole, and by one run at a time.

The state's file is never altered. A run writes drafts beside it, and renames the last one over it only after all of its
outputs are in place. So whenever a run ends early, the next one does the same work again, and no alert is lost.
"""

from __future__ import annotations

import secrets
import sqlite3
from contextlib import ExitStack, closing, suppress
from pathlib import Path

from ...core.base.files import flush_to_disk, unwritable_error
from ...core.base.messages import ChangeMapError, tr
from .state_file import StateReader

STATE_NAME = "changemap-state.npz"
_LOCK_NAME = "changemap-state.lock"
_DRAFT_NAME = ".changemap-state-{}.part"


class StateFolder:
    """An existing folder that this run has locked. `close` deletes its drafts and unlocks it."""

    def __init__(self, folder: str) -> None:
        self._folder = Path(folder)
        self._final_draft: Path | None = None
        with ExitStack() as stack:
            try:
                (self._folder / _LOCK_NAME).touch()
            except OSError as error:
                raise unwritable_error(folder, error) from None
            self._lock(stack)
            self._delete_drafts()  # Of a run that was killed
            stack.callback(self._delete_drafts)
            self._stack = stack.pop_all()

    @property
    def path(self) -> Path:
        """The state's file, which does not exist before the first run has succeeded."""
        return self._folder / STATE_NAME

    def start_draft(self) -> Path:
        """Return the path for a new draft, and delete all others but the previous one, from which it is computed."""
        for draft in set(self._list_drafts()) - {self._final_draft}:
            draft.unlink()
        self._final_draft = self._folder / _DRAFT_NAME.format(secrets.token_hex(4))
        return self._final_draft

    def commit(self) -> None:
        """Replace the state with the last draft, if there is one, in a single step."""
        if self._final_draft:
            try:
                flush_to_disk(self._final_draft)
                self._final_draft.replace(self.path)
            except OSError as error:
                raise unwritable_error(str(self.path), error) from None

    def close(self) -> None:
        """Delete the drafts, and release the lock."""
        self._stack.close()

    def _lock(self, stack: ExitStack) -> None:
        """Lock an empty database. That works alike on all systems and between threads, and ends with the process."""
        try:
            connection = sqlite3.connect(self._folder / _LOCK_NAME, timeout=0, check_same_thread=False)
            stack.enter_context(closing(connection))
            connection.execute("PRAGMA journal_mode = OFF")
            connection.execute("BEGIN EXCLUSIVE")
        except sqlite3.Error as error:
            text = tr(
                "The state in '{0}' cannot be locked ({1}). If another run is using it, wait until that has ended."
            )
            raise ChangeMapError(text.format(self._folder, error), "state-in-use") from None

    def _list_drafts(self) -> list[Path]:
        return list(self._folder.glob(_DRAFT_NAME.format("*")))

    def _delete_drafts(self) -> None:
        for draft in self._list_drafts():
            with suppress(OSError):
                draft.unlink()


def read_state_crs(folder: str) -> str | None:
    """Return the CRS of the place that a folder monitors, or None if it has no state yet. This takes no lock."""
    path = Path(folder, STATE_NAME)
    if not path.exists():
        return None
    with closing(StateReader(path)) as reader:
        return reader.read_state().image_grid.crs
