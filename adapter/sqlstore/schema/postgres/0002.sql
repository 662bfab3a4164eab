-- This migration only adds: a process of the first release that is still
-- running goes on working.

-- This comes first because it takes no snapshot. At a level above READ COMMITTED,
-- the first counts would otherwise miss what commits during the wait for a lock.
LOCK TABLE lethe_jobs IN SHARE ROW EXCLUSIVE MODE;

-- The jobs of a room, whoever they are for.
CREATE INDEX lethe_jobs_in_room ON lethe_jobs (state, room_id, kind, item, user_id);

-- The oldest pending job of each server and kind. A job's server is what follows
-- the first colon of its user.
CREATE INDEX lethe_jobs_by_age ON lethe_jobs (substr(user_id, strpos(user_id || ':', ':') + 1), kind, added_at)
WHERE state = 'pending';

-- How many jobs there are: the sum of the rows with one server, kind and state.
-- Triggers add a row for each change, whoever makes it, so that no writer waits
-- for another. The store folds the rows into their sums now and then.
CREATE TABLE lethe_job_counts (
    server TEXT COLLATE "C" NOT NULL,
    kind   TEXT COLLATE "C" NOT NULL,
    state  TEXT COLLATE "C" NOT NULL,
    jobs   BIGINT NOT NULL
);
-- Without this, a database that publishes all its tables refuses the fold.
ALTER TABLE lethe_job_counts REPLICA IDENTITY FULL;

-- The function outlives the tables, if those are dropped to start afresh.
CREATE OR REPLACE FUNCTION lethe_count_jobs() RETURNS trigger LANGUAGE plpgsql SET search_path = pg_catalog AS $$
BEGIN
    -- The counts lie beside the jobs, whatever the caller's search path is. The
    -- SET clause above undoes this setting when the function returns.
    PERFORM set_config('search_path', quote_ident(TG_TABLE_SCHEMA), true);
    IF TG_OP = 'TRUNCATE' THEN
        DELETE FROM lethe_job_counts;
    ELSIF TG_OP = 'UPDATE' THEN
        INSERT INTO lethe_job_counts VALUES
            (substr(old.user_id, strpos(old.user_id || ':', ':') + 1), old.kind, old.state, -1),
            (substr(new.user_id, strpos(new.user_id || ':', ':') + 1), new.kind, new.state, 1);
    ELSE
        INSERT INTO lethe_job_counts
        SELECT substr(user_id, strpos(user_id || ':', ':') + 1), kind, state, CASE TG_OP WHEN 'INSERT' THEN count(*) ELSE -count(*) END
        FROM affected GROUP BY 1, 2, 3;
    END IF;
    RETURN NULL;
END
$$;
CREATE TRIGGER lethe_jobs_added AFTER INSERT ON lethe_jobs REFERENCING NEW TABLE AS affected
FOR EACH STATEMENT EXECUTE FUNCTION lethe_count_jobs();
CREATE TRIGGER lethe_jobs_removed AFTER DELETE ON lethe_jobs REFERENCING OLD TABLE AS affected
FOR EACH STATEMENT EXECUTE FUNCTION lethe_count_jobs();
CREATE TRIGGER lethe_jobs_changed AFTER UPDATE OF user_id, kind, state ON lethe_jobs
FOR EACH ROW WHEN ((old.user_id, old.kind, old.state) <> (new.user_id, new.kind, new.state)) EXECUTE FUNCTION lethe_count_jobs();
CREATE TRIGGER lethe_jobs_truncated AFTER TRUNCATE ON lethe_jobs
FOR EACH STATEMENT EXECUTE FUNCTION lethe_count_jobs();

INSERT INTO lethe_job_counts
SELECT substr(user_id, strpos(user_id || ':', ':') + 1), kind, state, count(*) FROM lethe_jobs GROUP BY 1, 2, 3;

-- The reports of redactions by sender, in parts that are written separately.
CREATE TABLE lethe_reports (
    report_id  TEXT COLLATE "C" NOT NULL,
    part       TEXT COLLATE "C" NOT NULL,
    expires_at BIGINT NOT NULL,
    data       BYTEA NOT NULL,
    PRIMARY KEY (report_id, part)
);
CREATE INDEX lethe_reports_by_expiry ON lethe_reports (expires_at);

INSERT INTO lethe_migrations (version) VALUES (2);
