"""An archive on S3-compatible storage, with the same files under the same names as in a folder.

A bucket has no locks, and a request can land long after its sender gave up. So each change passes
through the experiment's *head*, one small object that is only ever written on condition that it
has not changed since it was read:

1. Upload the file under `_propensity/`, where no reader looks.
2. Read the head, complete the move that it names, and check the listing against the new file.
3. Write the head, naming the move of the new file. If another writer came first, go back to 2.
4. Copy the file to its name, and delete the upload.

Step 3 decides. Anyone can do step 4, any number of times, so a crash leaves nothing undecided.
"""

import secrets
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, date, datetime, timedelta

import msgspec

from app.store.archive.base import NOTES, Archive
from app.store.archive.objects import Objects
from app.store.archive.parts import Count, Part, Shelf, count_names, home, parse, parse_day
from app.store.codec import unknown_field
from app.store.experiments import Identity
from propensity.model.errors import Unavailable

LISTINGS_AT_ONCE = 16
TRIES = 20
# A copy that was held up can bring back a file that has been replaced since, so the head names
# the latest such files, and listings leave them out.
REPLACED_KEPT = 64
ABANDONED_AFTER = timedelta(hours=1)


class _Head(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    nonce: str = ""  # an ETag is a digest of the content, so no two heads may be alike
    epoch: str = ""  # changed by a barrier, which voids the rows that writers have in hand
    source: str = ""
    target: str = ""
    replaced: tuple[str, ...] = ()

    def replacing(self, key: str) -> tuple[str, ...]:
        return (*self.replaced, key)[-REPLACED_KEPT:] if key else self.replaced


class Bucket(Objects, Archive):
    def mark(self) -> str:
        with self._reported():
            if not self._marks():
                # Of replicas that start together, each makes a mark, and Redis keeps one of them.
                self._store.put(key := f"{NOTES}/id-{secrets.token_hex(8)}", b"")
                self._require_conditional_writes(key)
            return min(self._marks())

    def has_mark(self, id_: str) -> bool:
        with self._reported():
            return self._exists(f"{NOTES}/id-{id_}")

    def experiments(self) -> list[str]:
        prefix = home(Shelf.DECISIONS, "")
        with self._reported():
            folders = self._folders(None)
        return sorted(name.removeprefix(prefix) for name in folders if name.startswith(prefix))

    def days(self, shelf: Shelf, name: str) -> list[date]:
        with self._reported():
            return sorted(filter(None, map(parse_day, self._folders(home(shelf, name)))))

    def counts(self, shelf: Shelf, name: str, days: Sequence[date]) -> list[dict[str, Count]]:
        listings = (self._list(shelf, name, [day]) for day in days)
        return [count_names(part.key.rpartition("/")[2] for part in parts) for parts in listings]

    def address(self, part: Part) -> str:
        return f"{self.location}/{part.key}"

    def epoch(self, experiment: Identity) -> str:
        with self._reported():
            return self._settled_head(experiment.name)[0].epoch

    def add(self, part: Part, data: memoryview, epoch: str, is_new: Callable[[], bool]) -> bool:
        with self._reported():
            return self._move(self._upload(part, data), part, epoch, is_new)

    def put(self, part: Part, data: memoryview) -> None:
        with self._reported():
            self._store.put(part.key, data, use_multipart=False)

    def replace(self, experiment: Identity, old: Part, new: Part, data: memoryview) -> None:
        epoch = self.epoch(experiment)
        with self._reported():
            self._supersede(old, new, self._upload(new, data), epoch)

    def adopt(self, experiment: Identity, parts: Sequence[Part]) -> None:
        for part in parts:
            # A new token: if it had this uid before, the head may still name that key as replaced.
            new = part._replace(uid=experiment.uid, token=secrets.token_hex(4))
            epoch = self.epoch(experiment)
            with self._reported():
                self._supersede(part, new, part.key, epoch)

    def withdraw(self, experiment: Identity, part: Part) -> None:
        with self._reported():
            for _ in range(TRIES):
                head, e_tag = self._settled_head(experiment.name)
                new = _Head(epoch=head.epoch, replaced=head.replacing(part.key))
                if self._write_head(experiment.name, new, e_tag):
                    return self._delete([part.key])
        raise self._busy()

    def remove(self, parts: Sequence[Part]) -> None:
        with self._reported():
            self._delete([part.key for part in parts])

    def barrier(self, experiment: Identity) -> None:
        with self._reported():
            # Listed first: the writers of these took their epoch before the one set below.
            uploads = list(self._uploads(experiment.name))
            for _ in range(TRIES):
                head, e_tag = self._settled_head(experiment.name)
                new = _Head(epoch=secrets.token_hex(8), replaced=head.replaced)
                if self._write_head(experiment.name, new, e_tag):
                    return self._delete([*uploads, *head.replaced])
        raise self._busy()

    def sync(self, parts: Iterable[Part]) -> None:
        """An object that can be listed is durable."""

    def tidy(self, experiment: Identity) -> None:
        with self._reported():
            times = self._uploads(experiment.name).values()
        if any(time < datetime.now(UTC) - ABANDONED_AFTER for time in times):
            self.barrier(experiment)

    def forget(self, deleted: Identity) -> None:
        """The head stays, since a new experiment of the same name may be using it."""

    def _list(self, shelf: Shelf, name: str, days: Sequence[date]) -> list[Part]:
        def of_day(day: date) -> list[Part]:
            found = []
            for meta in self._store.list(folder := f"{home(shelf, name)}/day={day}").collect():
                if part := parse(shelf, name, day, meta["path"].removeprefix(folder + "/")):
                    found.append(part._replace(object_bytes=meta["size"]))
            return found

        if not days:
            return []
        with self._reported(), ThreadPoolExecutor(LISTINGS_AT_ONCE) as pool:
            for _ in range(TRIES):
                replaced = self._settled_head(name)[0].replaced
                listed = [part for parts in pool.map(of_day, days) for part in parts]
                if self._read_head(name)[0].replaced == replaced:  # or it may lack both versions
                    return [part for part in listed if part.key not in replaced]
        raise self._busy()

    def _upload(self, part: Part, data: memoryview) -> str:
        key = f"{_notes_of(part.experiment)}/upload-{secrets.token_hex(8)}"
        self._store.put(key, data, use_multipart=False)  # a crash would leave parts that cost money
        return key

    def _uploads(self, name: str) -> dict[str, datetime]:
        found = self._store.list(_notes_of(name)).collect()
        return {meta["path"]: meta["last_modified"] for meta in found if "/upload-" in meta["path"]}

    def _supersede(self, old: Part, new: Part, source: str, epoch: str) -> None:
        if not self._move(source, new, epoch, lambda: self._exists(old.key), old.key):
            raise FileNotFoundError(self.address(old))

    def _move(
        self, source: str, part: Part, epoch: str, is_right: Callable[[], bool], replaces: str = ""
    ) -> bool:
        for _ in range(TRIES):
            head, e_tag = self._settled_head(part.experiment)
            if head.target == part.key:  # our write landed, though its answer did not say so
                return True
            if head.epoch != epoch or replaces in head.replaced or not is_right():
                if source != replaces:
                    self._delete([source])
                return False
            replaced = head.replacing(replaces)
            new = _Head(epoch=epoch, source=source, target=part.key, replaced=replaced)
            if self._write_head(part.experiment, new, e_tag):
                self._complete(new)
                return True
        raise self._busy()

    def _settled_head(self, name: str) -> tuple[_Head, str | None]:
        head, e_tag = self._read_head(name)
        if head.source and self._exists(head.source):
            self._complete(head)
        return head, e_tag

    def _complete(self, head: _Head) -> None:
        if self._copy(head.source, head.target):  # or somebody else has: the source goes last
            self._delete([key for key in head.replaced[-1:] if key != head.source])
            self._delete([head.source])

    def _read_head(self, name: str) -> tuple[_Head, str | None]:
        try:
            answer = self._store.get(f"{_notes_of(name)}/head")
            e_tag = answer.meta["e_tag"]
            return msgspec.json.decode(bytes(answer.bytes()), type=_Head), e_tag
        except FileNotFoundError:
            return _Head(), None
        except msgspec.ValidationError:
            raise unknown_field(f"The archive of experiment {name!r}") from None

    def _write_head(self, name: str, head: _Head, e_tag: str | None) -> bool:
        data = msgspec.json.encode(msgspec.structs.replace(head, nonce=secrets.token_hex(8)))
        return self._write_if(f"{_notes_of(name)}/head", data, e_tag)

    def _require_conditional_writes(self, existing: str) -> None:
        """Some stores ignore the conditions, and would then let two replicas double a row."""
        if self._write_if(existing, b"", None) or self._write_if(existing, b"", '"another"'):
            self._delete([existing])
            raise self._unusable(
                "ignores If-Match or If-None-Match on a write, and we need both. Use a store that "
                "has conditional writes, or a folder."
            )

    def _marks(self) -> list[str]:
        found = self._store.list_with_delimiter(NOTES)["objects"]
        prefix = f"{NOTES}/id-"
        return [m["path"].removeprefix(prefix) for m in found if m["path"].startswith(prefix)]

    def _busy(self) -> Unavailable:
        return Unavailable("archive_busy", f"{self.location} keeps changing. Retry in a moment.")


def _notes_of(name: str) -> str:
    return f"{NOTES}/head-of-{name}"
