-- This migration only adds: a process of the first release that is still
-- running goes on working.

-- The jobs of a room, whoever they are for.
CREATE INDEX lethe_jobs_in_room ON lethe_jobs (state, room_id, kind, item, user_id);

INSERT INTO lethe_migrations (version) VALUES (2);
