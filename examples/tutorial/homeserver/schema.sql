CREATE TABLE IF NOT EXISTS accounts (
    user_id       TEXT PRIMARY KEY,
    password_hash TEXT,            -- bcrypt; NULL if nobody may log in
    display_name  TEXT NOT NULL
);

CREATE TABLE IF NOT EXISTS devices (
    token_hash BLOB PRIMARY KEY,   -- SHA-256 of the access token
    user_id    TEXT NOT NULL,
    device_id  TEXT NOT NULL
);

CREATE TABLE IF NOT EXISTS contacts (
    user_id   TEXT NOT NULL,
    medium    TEXT NOT NULL,
    address   TEXT NOT NULL,
    id_server TEXT NOT NULL,       -- empty if the address was never bound
    PRIMARY KEY (medium, address)
);

CREATE TABLE IF NOT EXISTS account_data (
    position INTEGER PRIMARY KEY AUTOINCREMENT,
    user_id  TEXT NOT NULL,
    room_id  TEXT NOT NULL,        -- empty for global data
    type     TEXT NOT NULL,
    content  BLOB NOT NULL,
    UNIQUE (user_id, room_id, type)
);

-- Without AUTOINCREMENT, SQLite would use a position again once its row is deleted.
CREATE TABLE IF NOT EXISTS events (
    position    INTEGER PRIMARY KEY AUTOINCREMENT,
    event_id    TEXT NOT NULL UNIQUE,
    room_id     TEXT NOT NULL,
    sender      TEXT NOT NULL,
    type        TEXT NOT NULL,
    state_key   TEXT,
    content     TEXT NOT NULL,
    sent_at     INTEGER NOT NULL,
    redacted_by TEXT,              -- the ID of the first redaction
    send_key    TEXT UNIQUE,
    device_id   TEXT NOT NULL,
    txn_id      TEXT NOT NULL,
    parent      TEXT AS (content ->> '$."m.relates_to".event_id'),
    membership  TEXT AS (iif(type = 'm.room.member', content ->> '$.membership', NULL))
);
CREATE INDEX IF NOT EXISTS events_by_sender ON events (room_id, sender);
CREATE INDEX IF NOT EXISTS events_by_state ON events (room_id, type, state_key);
CREATE INDEX IF NOT EXISTS events_by_parent ON events (room_id, parent);
CREATE INDEX IF NOT EXISTS events_by_member ON events (state_key, type);

-- Each user's current membership of each room.
CREATE VIEW IF NOT EXISTS members AS
    SELECT state_key AS user_id, room_id, membership, max(position) AS position
    FROM events WHERE type = 'm.room.member' GROUP BY state_key, room_id;

-- How far each consumer of the events table has read.
CREATE TABLE IF NOT EXISTS cursors (
    consumer TEXT PRIMARY KEY,
    position INTEGER NOT NULL
);
