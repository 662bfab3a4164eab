-- Times are microseconds since 1970. Identifiers are text, compared as bytes.
-- Whatever a user may have written is BYTEA: text cannot hold NUL or bad UTF-8.

CREATE TABLE lethe_migrations (
    version BIGINT PRIMARY KEY
);

-- A writer holds its user's row until it commits, so that positions become
-- visible in order. A sequence would not do that.
CREATE TABLE lethe_account_positions (
    user_id  TEXT COLLATE "C" PRIMARY KEY,
    last_pos BIGINT NOT NULL,
    pruned   BIGINT NOT NULL
);

CREATE TABLE lethe_account_data (
    user_id    TEXT COLLATE "C" NOT NULL,
    room_id    TEXT COLLATE "C" NOT NULL, -- empty for global data
    type       TEXT COLLATE "C" NOT NULL,
    pos        BIGINT NOT NULL,
    deleted_at BIGINT, -- NULL unless the content is a tombstone
    content    BYTEA NOT NULL,
    PRIMARY KEY (user_id, room_id, type)
);
CREATE INDEX lethe_account_data_by_pos ON lethe_account_data (user_id, pos);
CREATE INDEX lethe_account_data_deleted ON lethe_account_data (deleted_at) WHERE deleted_at IS NOT NULL;

CREATE TABLE lethe_orders (
    room_id         TEXT COLLATE "C" NOT NULL,
    parent_id       TEXT COLLATE "C" NOT NULL,
    order_key       TEXT COLLATE "C" NOT NULL,
    parent_sender   BYTEA NOT NULL,
    parent_type     BYTEA NOT NULL,
    parent_is_state BOOLEAN NOT NULL,
    parent_rel_type BYTEA NOT NULL,
    requester       TEXT COLLATE "C" NOT NULL,
    depth           BIGINT NOT NULL,
    rel_types       BYTEA NOT NULL, -- each as its length in bytes, a colon, and itself
    reason          BYTEA NOT NULL,
    PRIMARY KEY (room_id, parent_id, order_key)
);

CREATE TABLE lethe_transactions (
    txn_key    TEXT COLLATE "C" PRIMARY KEY,
    event_id   TEXT COLLATE "C" NOT NULL,
    expires_at BIGINT NOT NULL
);
CREATE INDEX lethe_transactions_by_expiry ON lethe_transactions (expires_at);

CREATE TABLE lethe_forgets (
    user_id  TEXT COLLATE "C" NOT NULL,
    room_id  TEXT COLLATE "C" NOT NULL,
    event_id TEXT COLLATE "C" NOT NULL,
    PRIMARY KEY (user_id, room_id, event_id)
);

CREATE TABLE lethe_erasures (
    user_id   TEXT COLLATE "C" NOT NULL,
    at_pos    BIGINT NOT NULL,
    until_pos BIGINT NOT NULL,
    PRIMARY KEY (user_id, at_pos)
);

CREATE TABLE lethe_deactivations (
    user_id TEXT COLLATE "C" PRIMARY KEY,
    since   BIGINT NOT NULL,
    erase   BOOLEAN NOT NULL
);

CREATE TABLE lethe_jobs (
    user_id  TEXT COLLATE "C" NOT NULL,
    kind     TEXT COLLATE "C" NOT NULL,
    room_id  TEXT COLLATE "C" NOT NULL,
    item     TEXT COLLATE "C" NOT NULL,
    state    TEXT COLLATE "C" NOT NULL,
    added_at BIGINT NOT NULL,
    due_at   BIGINT NOT NULL,
    early    BOOLEAN NOT NULL,
    failures BIGINT NOT NULL,
    lease    TEXT COLLATE "C" NOT NULL,
    reason   BYTEA NOT NULL,
    data     BYTEA NOT NULL,
    PRIMARY KEY (user_id, kind, room_id, item)
);
CREATE INDEX lethe_jobs_by_due ON lethe_jobs (kind, early, due_at) WHERE state = 'pending';
-- No two of these and the primary key end in the same order, so the ORDER BY of
-- a listing leaves the planner one good choice.
CREATE INDEX lethe_jobs_by_kind ON lethe_jobs (state, user_id, kind, item, room_id);
CREATE INDEX lethe_jobs_by_room ON lethe_jobs (state, user_id, room_id, item, kind);

-- ANALYZE would copy sample values, 3PIDs among them, into the catalogue.
ALTER TABLE lethe_jobs ALTER data SET STATISTICS 0;
ALTER TABLE lethe_account_data ALTER content SET STATISTICS 0;

INSERT INTO lethe_migrations (version) VALUES (1);
