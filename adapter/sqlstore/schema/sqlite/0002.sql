-- This migration only adds: a process of the first release that is still
-- running goes on working.

-- The jobs of a room, whoever they are for.
CREATE INDEX lethe_jobs_in_room ON lethe_jobs (state, room_id, kind, item, user_id);

-- The oldest pending job of each server and kind. A job's server is what follows
-- the first colon of its user.
CREATE INDEX lethe_jobs_by_age ON lethe_jobs (CAST(substr(user_id, instr(user_id || ':', ':') + 1) AS TEXT), kind, added_at)
WHERE state = 'pending';

-- How many jobs there are. Triggers keep the counts, whoever changes the jobs.
CREATE TABLE lethe_job_counts (
    server TEXT NOT NULL,
    kind   TEXT NOT NULL,
    state  TEXT NOT NULL,
    jobs   INTEGER NOT NULL,
    PRIMARY KEY (server, kind, state)
) WITHOUT ROWID;
INSERT INTO lethe_job_counts
SELECT substr(user_id, instr(user_id || ':', ':') + 1), kind, state, count(*) FROM lethe_jobs GROUP BY 1, 2, 3;

CREATE TRIGGER lethe_jobs_added AFTER INSERT ON lethe_jobs BEGIN
    INSERT INTO lethe_job_counts VALUES (substr(new.user_id, instr(new.user_id || ':', ':') + 1), new.kind, new.state, 1)
    ON CONFLICT DO UPDATE SET jobs = jobs + excluded.jobs;
END;
CREATE TRIGGER lethe_jobs_removed AFTER DELETE ON lethe_jobs BEGIN
    INSERT INTO lethe_job_counts VALUES (substr(old.user_id, instr(old.user_id || ':', ':') + 1), old.kind, old.state, -1)
    ON CONFLICT DO UPDATE SET jobs = jobs + excluded.jobs;
END;
CREATE TRIGGER lethe_jobs_changed AFTER UPDATE OF user_id, kind, state ON lethe_jobs
WHEN (old.user_id, old.kind, old.state) <> (new.user_id, new.kind, new.state) BEGIN
    INSERT INTO lethe_job_counts VALUES (substr(old.user_id, instr(old.user_id || ':', ':') + 1), old.kind, old.state, -1)
    ON CONFLICT DO UPDATE SET jobs = jobs + excluded.jobs;
    INSERT INTO lethe_job_counts VALUES (substr(new.user_id, instr(new.user_id || ':', ':') + 1), new.kind, new.state, 1)
    ON CONFLICT DO UPDATE SET jobs = jobs + excluded.jobs;
END;

-- The reports of redactions by sender, in parts that are written separately.
CREATE TABLE lethe_reports (
    report_id  TEXT NOT NULL,
    part       TEXT NOT NULL,
    expires_at INTEGER NOT NULL,
    data       BLOB NOT NULL,
    PRIMARY KEY (report_id, part)
);
CREATE INDEX lethe_reports_by_expiry ON lethe_reports (expires_at);

INSERT INTO lethe_migrations (version) VALUES (2);
