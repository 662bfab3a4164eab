-- Times are microseconds since 1970. Identifiers are text. Whatever a user may
-- have written is a BLOB, which can hold NUL and bad UTF-8.

CREATE TABLE lethe_migrations (
    version INTEGER PRIMARY KEY
);

CREATE TABLE lethe_account_positions (
    user_id  TEXT NOT NULL PRIMARY KEY,
    last_pos INTEGER NOT NULL,
    pruned   INTEGER NOT NULL
) WITHOUT ROWID;

CREATE TABLE lethe_account_data (
    user_id    TEXT NOT NULL,
    room_id    TEXT NOT NULL, -- empty for global data
    type       TEXT NOT NULL,
    pos        INTEGER NOT NULL,
    deleted_at INTEGER, -- NULL unless the content is a tombstone
    content    BLOB NOT NULL,
    PRIMARY KEY (user_id, room_id, type)
);
CREATE INDEX lethe_account_data_by_pos ON lethe_account_data (user_id, pos);
CREATE INDEX lethe_account_data_deleted ON lethe_account_data (deleted_at) WHERE deleted_at IS NOT NULL;

CREATE TABLE lethe_orders (
    room_id         TEXT NOT NULL,
    parent_id       TEXT NOT NULL,
    order_key       TEXT NOT NULL,
    parent_sender   BLOB NOT NULL,
    parent_type     BLOB NOT NULL,
    parent_is_state INTEGER NOT NULL,
    parent_rel_type BLOB NOT NULL,
    requester       TEXT NOT NULL,
    depth           INTEGER NOT NULL,
    rel_types       BLOB NOT NULL, -- each as its length in bytes, a colon, and itself
    reason          BLOB NOT NULL,
    PRIMARY KEY (room_id, parent_id, order_key)
) WITHOUT ROWID;

CREATE TABLE lethe_transactions (
    txn_key    TEXT NOT NULL PRIMARY KEY,
    event_id   TEXT NOT NULL,
    expires_at INTEGER NOT NULL
) WITHOUT ROWID;
CREATE INDEX lethe_transactions_by_expiry ON lethe_transactions (expires_at);

CREATE TABLE lethe_forgets (
    user_id  TEXT NOT NULL,
    room_id  TEXT NOT NULL,
    event_id TEXT NOT NULL,
    PRIMARY KEY (user_id, room_id, event_id)
) WITHOUT ROWID;

CREATE TABLE lethe_erasures (
    user_id   TEXT NOT NULL,
    at_pos    INTEGER NOT NULL,
    until_pos INTEGER NOT NULL,
    PRIMARY KEY (user_id, at_pos)
) WITHOUT ROWID;

CREATE TABLE lethe_deactivations (
    user_id TEXT NOT NULL PRIMARY KEY,
    since   INTEGER NOT NULL,
    erase   INTEGER NOT NULL
) WITHOUT ROWID;

CREATE TABLE lethe_jobs (
    user_id  TEXT NOT NULL,
    kind     TEXT NOT NULL,
    room_id  TEXT NOT NULL,
    item     TEXT NOT NULL,
    state    TEXT NOT NULL,
    added_at INTEGER NOT NULL,
    due_at   INTEGER NOT NULL,
    early    INTEGER NOT NULL,
    failures INTEGER NOT NULL,
    lease    TEXT NOT NULL,
    reason   BLOB NOT NULL,
    data     BLOB NOT NULL,
    PRIMARY KEY (user_id, kind, room_id, item)
);
CREATE INDEX lethe_jobs_by_due ON lethe_jobs (kind, early, due_at) WHERE state = 'pending';
-- No two of these and the primary key end in the same order, so the ORDER BY of
-- a listing leaves the planner one good choice.
CREATE INDEX lethe_jobs_by_kind ON lethe_jobs (state, user_id, kind, item, room_id);
CREATE INDEX lethe_jobs_by_room ON lethe_jobs (state, user_id, room_id, item, kind);

INSERT INTO lethe_migrations (version) VALUES (1);
