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

INSERT INTO lethe_account_data VALUES ('@alice:example.org', '', 'm.direct', 1, NULL, X'7b2261223a317d');
INSERT INTO lethe_account_data VALUES ('@bob:example.org', '!room1:example.org', 'm.tag', 3, NULL, X'7b2274616773223a7b7d7d');
INSERT INTO lethe_account_data VALUES ('@bob:example.org', '', 'deleted', 4, 946684800000000, X'7b7d');
INSERT INTO lethe_account_data VALUES ('@bob:example.org', '', 'global', 2, NULL, X'7b20226e756c223a20225c753030303022207d');
INSERT INTO lethe_account_positions VALUES ('@alice:example.org', 1, 0);
INSERT INTO lethe_account_positions VALUES ('@bob:example.org', 4, 1);
INSERT INTO lethe_deactivations VALUES ('@alice:example.org', 946684810000000, 1);
INSERT INTO lethe_deactivations VALUES ('@carol:example.org', 946684812000000, 1);
INSERT INTO lethe_deactivations VALUES ('@erin:second.example', 946684814000000, 1);
INSERT INTO lethe_erasures VALUES ('@alice:example.org', 56, 9223372036854775807);
INSERT INTO lethe_erasures VALUES ('@dave:example.org', 38, 56);
INSERT INTO lethe_erasures VALUES ('@erin:second.example', 21, 9223372036854775807);
INSERT INTO lethe_forgets VALUES ('@alice:example.org', '!room6:example.org', '$event41');
INSERT INTO lethe_forgets VALUES ('@alice:example.org', '!room7:example.org', '$event44');
INSERT INTO lethe_forgets VALUES ('@frank:second.example', '!room5:second.example', '$event26');
INSERT INTO lethe_forgets VALUES ('@frank:second.example', '!room6:second.example', '$event29');
INSERT INTO lethe_forgets VALUES ('@frank:second.example', '!room7:second.example', '$event32');
INSERT INTO lethe_jobs VALUES ('@:second.example', 'membership.purge', '!room5:second.example', '', 'pending', 946684819000000, 946758042308897, 0, 1, '', X'70757267696e673a2074686520686f73742069732062757379', X'7b2273696e6365223a3934363638343831393030302c226d656d62657273223a5b22406672616e6b3a7365636f6e642e6578616d706c65225d2c226d61726b73223a5b227443774c303355657a454375432d4234225d2c22626567756e223a747275657d');
INSERT INTO lethe_jobs VALUES ('@:second.example', 'membership.purge', '!room6:second.example', '', 'pending', 946684944000000, 946685004000000, 0, 0, '', X'', X'7b2273696e6365223a3934363638343934343030302c226d656d62657273223a5b22406672616e6b3a7365636f6e642e6578616d706c65225d2c226d61726b73223a5b22516f39676e76695f3645457956746c49225d7d');
INSERT INTO lethe_jobs VALUES ('@:second.example', 'membership.purged', '!room7:second.example', '', 'pending', 946684943000000, 946757297892389, 0, 1, '', X'74686520686f73742069732062757379', X'7b2273696e6365223a3934363638343838313030302c226d656d62657273223a5b22406672616e6b3a7365636f6e642e6578616d706c65225d7d');
INSERT INTO lethe_jobs VALUES ('@alice:example.org', 'deactivation.account', '', '', 'pending', 946684810000000, 946684810000000, 0, 0, '', X'', X'');
INSERT INTO lethe_jobs VALUES ('@alice:example.org', 'deactivation.leave', '!room10:example.org', '', 'pending', 946684811000000, 946684991000000, 1, 0, '', X'', X'7b22726f6f6d73223a5b2221726f6f6d31303a6578616d706c652e6f7267225d7d');
INSERT INTO lethe_jobs VALUES ('@alice:example.org', 'deactivation.leave', '!room11:example.org', '', 'pending', 946684811000000, 946685051000000, 1, 0, '', X'', X'7b22726f6f6d73223a5b2221726f6f6d31313a6578616d706c652e6f7267225d7d');
INSERT INTO lethe_jobs VALUES ('@alice:example.org', 'deactivation.leave', '!room3:example.org', '', 'pending', 946684812000000, 946684812100000, 0, 0, '', X'77616974696e6720666f72207468652075736572277320726564616374696f6e73', X'7b22726f6f6d73223a5b2221726f6f6d333a6578616d706c652e6f7267225d7d');
INSERT INTO lethe_jobs VALUES ('@alice:example.org', 'deactivation.leave', '!room4:example.org', '', 'pending', 946684812000000, 946684812100000, 0, 0, '', X'77616974696e6720666f72207468652075736572277320726564616374696f6e73', X'7b22726f6f6d73223a5b2221726f6f6d343a6578616d706c652e6f7267225d7d');
INSERT INTO lethe_jobs VALUES ('@alice:example.org', 'deactivation.leave', '', '0Z69YqUfg640GLnHjDg_OpvYRzg9yaRN', 'pending', 946684811000000, 946688412000000, 0, 0, '946684812000000000', X'', X'7b22726f6f6d73223a5b2221726f6f6d383a6578616d706c652e6f7267222c2221726f6f6d393a6578616d706c652e6f7267225d7d');
INSERT INTO lethe_jobs VALUES ('@alice:example.org', 'deactivation.rooms', '', '', 'pending', 946684810000000, 946684811250000, 0, 0, '', X'77616974696e6720666f7220726f6f6d7320746f206265206c656674', X'7b22616761696e223a747275652c22746f74616c223a387d');
INSERT INTO lethe_jobs VALUES ('@alice:example.org', 'deactivation.unbind', '', 'WJJCN5KTN3KON3ZABWON6VAKCV', 'pending', 946684810000000, 946684811000000, 0, 0, '', X'6e6f20616e73776572', X'7b226d656469756d223a22656d61696c222c2261646472657373223a22616c696365406d61696c2e6578616d706c65222c2269645f736572766572223a2269642e6578616d706c65227d');
INSERT INTO lethe_jobs VALUES ('@alice:example.org', 'redaction.scan', '!room3:example.org', '4azvpvdHi8NLwM4pC4kWY0riaaqo-lso', 'pending', 946684807000000, 946684808001000, 0, 0, '', X'77616974696e6720666f722074686520686f7374277320696e64657820746f206361746368207570', X'7b226f72646572223a226243773837746447414e6858334f5631704a6f34567a78426a5a54337a2d457a222c22706172656e7473223a5b2224626567756e225d2c22706173736573223a312c226c6973746564223a22454d3165354c756332447668496775564f42456e774578385748545741785f5a227d');
INSERT INTO lethe_jobs VALUES ('@alice:example.org', 'redaction.scan', '!room3:example.org', 'hF_Fn3PkqWd2yrvPNcm-IigOwZRWXVEx', 'pending', 946684809000000, 946684809000000, 0, 0, '', X'', X'7b226f72646572223a225a67737a5332424e3271504563396c72716d3253664377736874705f516f7266222c22706172656e7473223a5b22246576656e743137222c22246576656e743138225d7d');
INSERT INTO lethe_jobs VALUES ('@alice:example.org', 'redaction.scan', '!room3:example.org', 'jQL6SZYD4OHFC_umWJd1JNT_-Pz05YDj', 'pending', 946684810000000, 946684810000000, 0, 0, '', X'', X'7b226f72646572223a225a67737a5332424e3271504563396c72716d3253664377736874705f516f7266222c22706172656e7473223a5b22246576656e743139222c22246576656e743230225d7d');
INSERT INTO lethe_jobs VALUES ('@alice:example.org', 'redaction.scan', '!room4:example.org', 'NKvqxX-u_NDyT_cg9dJ4whT9uYgqimnl', 'pending', 946684810000000, 946684810000000, 0, 0, '', X'', X'7b226f72646572223a226243773837746447414e6858334f5631704a6f34567a78426a5a54337a2d457a222c22706172656e7473223a5b2224756e7363616e6e6564225d7d');
INSERT INTO lethe_jobs VALUES ('@alice:example.org', 'redaction.send', '!room3:example.org', 'UA2ZjfMLBzMqmvzpE33qX12oVc8VrxWj', 'pending', 946684808000000, 946684928000000, 1, 0, '', X'', X'7b226f72646572223a226243773837746447414e6858334f5631704a6f34567a78426a5a54337a2d457a222c226368696c6472656e223a5b22246576656e743231222c22246576656e743232225d7d');
INSERT INTO lethe_jobs VALUES ('@alice:example.org', 'redaction.send', '!room3:example.org', 'avT9bhiIdgHQhxmAyWjUX09JYq1LDd2g', 'pending', 946684808000000, 946684810009064, 0, 1, '', X'726564616374696e672022246576656e743139223a2074686520686f73742069732062757379', X'7b226f72646572223a226243773837746447414e6858334f5631704a6f34567a78426a5a54337a2d457a222c226368696c6472656e223a5b22246576656e743139222c22246576656e743230225d7d');
INSERT INTO lethe_jobs VALUES ('@bob:example.org', 'redaction.send', '!room1:example.org', 'DazbOqkXr28Np_V7SefPmDevmFek7MEc', 'given-up', 946684801000000, 946684802008712, 0, 1, '', X'726564616374696e672022246576656e7435223a204d5f464f5242494444454e3a2074686520726f6f6d2069732066726f7a656e', X'7b226f72646572223a2255584744747549466151674c3348544455343834413155527474385a7975555a222c226368696c6472656e223a5b22246576656e7435225d7d');
INSERT INTO lethe_jobs VALUES ('@bob:example.org', 'redaction.send', '!room2:example.org', '4uuVvQk_erbZj_R5N1yobqlcOTzYVHu_', 'pending', 946684810000000, 946684810000000, 0, 0, '', X'', X'7b226f72646572223a2255584744747549466151674c3348544455343834413155527474385a7975555a222c226368696c6472656e223a5b22246576656e743132225d2c226c617465223a747275657d');
INSERT INTO lethe_jobs VALUES ('@carol:example.org', 'deactivation.request', '', 'HG55TFAN7FTOFMZPJCW23KKQ6T', 'pending', 946684812000000, 946684837000000, 0, 0, '', X'', X'7b2269645f736572766572223a2261736b65642e6578616d706c65222c226572617365223a747275657d');
INSERT INTO lethe_jobs VALUES ('@erin:second.example', 'deactivation.delete', '', '-ko1D1kGAh4nssrxlAkxnhYGz2jKd2JM', 'pending', 946684817000000, 946754853588662, 0, 1, '', X'64656c6574696e6720616e2075706c6f61643a2074686520686f73742069732062757379', X'7b22696473223a5b2261222c2262225d7d');
INSERT INTO lethe_jobs VALUES ('@erin:second.example', 'deactivation.delete', '', 'M_xuitBmIx61Un0aOSFMHrOQmF2Zd1AD', 'pending', 946684817000000, 946684877000000, 1, 0, '', X'', X'7b22696473223a5b2263225d7d');
INSERT INTO lethe_jobs VALUES ('@erin:second.example', 'deactivation.entered', '!room4:second.example', '', 'pending', 946684819000000, 946688419000000, 1, 0, '', X'', X'');
INSERT INTO lethe_jobs VALUES ('@erin:second.example', 'deactivation.finish', '', '', 'pending', 946684814000000, 946684820250000, 0, 0, '', X'77616974696e6720666f72207468652072657374206f662074686520646561637469766174696f6e', X'');
INSERT INTO lethe_jobs VALUES ('@erin:second.example', 'deactivation.review', '', 'THBPNDxGSTBciBWq7c7Ojg6eYxMUvyaX', 'pending', 946684816000000, 946688416000000, 1, 0, '', X'', X'7b22726f6f6d73223a5b2221726f6f6d333a7365636f6e642e6578616d706c65225d7d');
INSERT INTO lethe_jobs VALUES ('@erin:second.example', 'deactivation.rooms', '', '', 'pending', 946684814000000, 946684816500000, 0, 0, '', X'77616974696e6720666f7220726f6f6d7320746f206265206c656674', X'7b22616761696e223a747275657d');
INSERT INTO lethe_jobs VALUES ('@erin:second.example', 'deactivation.uploads', '', '', 'pending', 946684815000000, 946684817500000, 0, 0, '', X'77616974696e6720666f722075706c6f61647320746f2062652064656c65746564', X'7b22726f756e6473223a312c22746f74616c223a337d');
INSERT INTO lethe_jobs VALUES ('@moderator:second.example', 'redaction.report', '', 'WCOAJ73JAMXBVYAI5WRQJCD6TO', 'pending', 946684812000000, 946684812000000, 0, 0, '', X'', X'7b22726571756573746572223a22406d6f64657261746f723a7365636f6e642e6578616d706c65222c226f776e6572223a22406d6f64657261746f723a7365636f6e642e6578616d706c65222c22726f6f6d73223a317d');
INSERT INTO lethe_jobs VALUES ('@moderator:second.example', 'redaction.scan', '!room1:second.example', 'gaSQ34Ocu5Tk1Dss4KsT4r10va0W79qf', 'pending', 946684812000000, 946684812000000, 0, 0, '', X'', X'7b226f72646572223a224d51364b2d6e397a52316d373667536e787461336b7963374a774f785f313763222c22706172656e7473223a5b222468696464656e225d7d');
INSERT INTO lethe_jobs VALUES ('@moderator:second.example', 'redaction.sweep', '!room2:second.example', 'WCOAJ73JAMXBVYAI5WRQJCD6TO', 'pending', 946684812000000, 946684814000000, 0, 0, '', X'6d6f7265206576656e747320666f6c6c6f77', X'7b2273656e646572223a22407370616d6d65723a72656d6f74652e6578616d706c65222c226163746f7273223a5b22406d6f64657261746f723a7365636f6e642e6578616d706c65225d2c22726561736f6e223a227370616d205c753030303020c3a9222c226c696d6974223a362c226561726c69657374223a2d393232333337323033363835343737353830382c226c6174657374223a393232333337323033363835343737353830372c2266726f6d223a2236222c2263686f73656e223a5b22246576656e743134222c22246576656e743133225d2c2274616b656e223a342c2273746570223a327d');
INSERT INTO lethe_orders VALUES ('!room1:example.org', '$event5', 'OWX0wywQkULp8bT8sYfZ8y411F8MJOEk', X'40626f623a6578616d706c652e6f7267', X'6d2e726f6f6d2e6d657373616765', 0, X'6d2e746872656164', '@bob:example.org', 0, X'313a2a', X'7370616d200020c3a9');
INSERT INTO lethe_orders VALUES ('!room1:example.org', '$event5', 'hpsjDl47DwOW-AFUA5Q0dwfrMLbZjjzr', X'40626f623a6578616d706c652e6f7267', X'6d2e726f6f6d2e6d657373616765', 0, X'6d2e746872656164', '@bob:example.org', 0, X'', X'62656c6f77204f575830777977516b554c70386254387359665a387934313146384d4a4f456b20744f4251444d37494a51763257707037384c52694172636a4877576f6e55546c');
INSERT INTO lethe_orders VALUES ('!room1:example.org', '$event5', 'r2-5UEt1emtMQccz_aUfAzFBaWhl-QA7', X'40626f623a6578616d706c652e6f7267', X'6d2e726f6f6d2e6d657373616765', 0, X'6d2e746872656164', '', 0, X'', X'');
INSERT INTO lethe_orders VALUES ('!room1:example.org', '$refused', 'UXGDtuIFaQgL3HTDU484A1URtt8ZyuUZ', X'40626f623a6578616d706c652e6f7267', X'6d2e726f6f6d2e6d657373616765', 0, X'', '@bob:example.org', 1, X'393a6d2e7265706c616365383a6d2e746872656164', X'7370616d200020c3a9');
INSERT INTO lethe_orders VALUES ('!room1:second.example', '$hidden', 'Hq_glxKMA-L3oyLM5BpAsWhs-VLPFRyU', X'406d6f64657261746f723a7365636f6e642e6578616d706c65', X'6d2e726f6f6d2e6d657373616765', 0, X'', '@moderator:second.example', 0, X'', X'706c61636564204d51364b2d6e397a52316d373667536e787461336b7963374a774f785f313763204a58524251353548335449464e4746544b523756415259335749');
INSERT INTO lethe_orders VALUES ('!room1:second.example', '$hidden', 'MQ6K-n9zR1m76gSnxta3kyc7JwOx_17c', X'406d6f64657261746f723a7365636f6e642e6578616d706c65', X'6d2e726f6f6d2e6d657373616765', 0, X'', '@moderator:second.example', 0, X'393a6d2e7265706c616365383a6d2e746872656164', X'7370616d200020c3a9');
INSERT INTO lethe_orders VALUES ('!room2:example.org', '$late', 'UXGDtuIFaQgL3HTDU484A1URtt8ZyuUZ', X'40626f623a6578616d706c652e6f7267', X'6d2e726f6f6d2e6d657373616765', 0, X'', '@bob:example.org', 1, X'393a6d2e7265706c616365383a6d2e746872656164', X'7370616d200020c3a9');
INSERT INTO lethe_orders VALUES ('!room3:example.org', '$begun', 'bCw87tdGANhX3OV1pJo4VzxBjZT3z-Ez', X'40616c6963653a6578616d706c652e6f7267', X'6d2e726f6f6d2e6d657373616765', 0, X'', '@alice:example.org', 1, X'393a6d2e7265706c616365383a6d2e746872656164', X'7370616d200020c3a9');
INSERT INTO lethe_orders VALUES ('!room3:example.org', '$event17', 'ZgszS2BN2qPEc9lrqm2SfCwshtp_Qorf', X'40626f623a6578616d706c652e6f7267', X'6d2e726f6f6d2e6d657373616765', 0, X'6d2e746872656164', '@alice:example.org', 0, X'313a2a', X'7370616d200020c3a9');
INSERT INTO lethe_orders VALUES ('!room3:example.org', '$event17', '_TvU05PbEAevg4JHTL5ARKiqq_Vh2zL3', X'40626f623a6578616d706c652e6f7267', X'6d2e726f6f6d2e6d657373616765', 0, X'6d2e746872656164', '@alice:example.org', 0, X'', X'62656c6f77205a67737a5332424e3271504563396c72716d3253664377736874705f516f7266205a5f342d4d715758346d454c733379483932554f3450647a4d66572d6a4f7248');
INSERT INTO lethe_orders VALUES ('!room3:example.org', '$event17', 'r2-5UEt1emtMQccz_aUfAzFBaWhl-QA7', X'40626f623a6578616d706c652e6f7267', X'6d2e726f6f6d2e6d657373616765', 0, X'6d2e746872656164', '', 0, X'', X'');
INSERT INTO lethe_orders VALUES ('!room3:example.org', '$event18', 'ZgszS2BN2qPEc9lrqm2SfCwshtp_Qorf', X'40626f623a6578616d706c652e6f7267', X'6d2e726f6f6d2e6d657373616765', 0, X'6d2e746872656164', '@alice:example.org', 0, X'313a2a', X'7370616d200020c3a9');
INSERT INTO lethe_orders VALUES ('!room3:example.org', '$event18', '_TvU05PbEAevg4JHTL5ARKiqq_Vh2zL3', X'40626f623a6578616d706c652e6f7267', X'6d2e726f6f6d2e6d657373616765', 0, X'6d2e746872656164', '@alice:example.org', 0, X'', X'62656c6f77205a67737a5332424e3271504563396c72716d3253664377736874705f516f7266205a5f342d4d715758346d454c733379483932554f3450647a4d66572d6a4f7248');
INSERT INTO lethe_orders VALUES ('!room3:example.org', '$event18', 'r2-5UEt1emtMQccz_aUfAzFBaWhl-QA7', X'40626f623a6578616d706c652e6f7267', X'6d2e726f6f6d2e6d657373616765', 0, X'6d2e746872656164', '', 0, X'', X'');
INSERT INTO lethe_orders VALUES ('!room3:example.org', '$event19', 'ZgszS2BN2qPEc9lrqm2SfCwshtp_Qorf', X'40626f623a6578616d706c652e6f7267', X'6d2e726f6f6d2e6d657373616765', 0, X'6d2e746872656164', '@alice:example.org', 0, X'313a2a', X'7370616d200020c3a9');
INSERT INTO lethe_orders VALUES ('!room3:example.org', '$event19', '_TvU05PbEAevg4JHTL5ARKiqq_Vh2zL3', X'40626f623a6578616d706c652e6f7267', X'6d2e726f6f6d2e6d657373616765', 0, X'6d2e746872656164', '@alice:example.org', 0, X'', X'62656c6f77205a67737a5332424e3271504563396c72716d3253664377736874705f516f7266205a5f342d4d715758346d454c733379483932554f3450647a4d66572d6a4f7248');
INSERT INTO lethe_orders VALUES ('!room3:example.org', '$event19', 'r2-5UEt1emtMQccz_aUfAzFBaWhl-QA7', X'40626f623a6578616d706c652e6f7267', X'6d2e726f6f6d2e6d657373616765', 0, X'6d2e746872656164', '', 0, X'', X'');
INSERT INTO lethe_orders VALUES ('!room3:example.org', '$event20', 'ZgszS2BN2qPEc9lrqm2SfCwshtp_Qorf', X'40626f623a6578616d706c652e6f7267', X'6d2e726f6f6d2e6d657373616765', 0, X'6d2e746872656164', '@alice:example.org', 0, X'313a2a', X'7370616d200020c3a9');
INSERT INTO lethe_orders VALUES ('!room3:example.org', '$event20', '_TvU05PbEAevg4JHTL5ARKiqq_Vh2zL3', X'40626f623a6578616d706c652e6f7267', X'6d2e726f6f6d2e6d657373616765', 0, X'6d2e746872656164', '@alice:example.org', 0, X'', X'62656c6f77205a67737a5332424e3271504563396c72716d3253664377736874705f516f7266205a5f342d4d715758346d454c733379483932554f3450647a4d66572d6a4f7248');
INSERT INTO lethe_orders VALUES ('!room3:example.org', '$event20', 'r2-5UEt1emtMQccz_aUfAzFBaWhl-QA7', X'40626f623a6578616d706c652e6f7267', X'6d2e726f6f6d2e6d657373616765', 0, X'6d2e746872656164', '', 0, X'', X'');
INSERT INTO lethe_orders VALUES ('!room4:example.org', '$unscanned', 'bCw87tdGANhX3OV1pJo4VzxBjZT3z-Ez', X'40616c6963653a6578616d706c652e6f7267', X'6d2e726f6f6d2e6d657373616765', 0, X'', '@alice:example.org', 1, X'393a6d2e7265706c616365383a6d2e746872656164', X'7370616d200020c3a9');
INSERT INTO lethe_reports VALUES ('WCOAJ73JAMXBVYAI5WRQJCD6TO', 'header', 978220812000000, X'7b22726571756573746572223a22406d6f64657261746f723a7365636f6e642e6578616d706c65222c226f776e6572223a22406d6f64657261746f723a7365636f6e642e6578616d706c65222c22726f6f6d73223a317d');
INSERT INTO lethe_reports VALUES ('WCOAJ73JAMXBVYAI5WRQJCD6TO', 'step-anUpBmSKAgI0cq5dWvxRv1fGJZmquXXa0', 978220813000000, X'7b7d');
INSERT INTO lethe_reports VALUES ('WCOAJ73JAMXBVYAI5WRQJCD6TO', 'step-anUpBmSKAgI0cq5dWvxRv1fGJZmquXXa1', 978220814000000, X'7b227265646163746564223a327d');
INSERT INTO lethe_reports VALUES ('j4IfYbHcWQu9hSHlvjIujISkVDbt1RgG', 'deactivation.uploads', 4102444817000000, X'7b2273696e6365223a3934363638343831343030302c22636f756e74223a337d');
INSERT INTO lethe_reports VALUES ('s74osrtpziwd0oMHAFuK1XjrOkQ2W5rU', 'deactivation.rooms', 4102444811000000, X'7b2273696e6365223a3934363638343831303030302c22636f756e74223a387d');
INSERT INTO lethe_transactions VALUES ('8MFnaohV5zvPzmdFTUoFCpFdm8YcV9ag', '$event24', 4100284807000000);
INSERT INTO lethe_transactions VALUES ('DLdbdMf0PeMma5aXSdHWdnrK130K2CDB', '$event6', 4100284800000000);
INSERT INTO lethe_transactions VALUES ('MMtIdorRSQFCM15OZDHW-JPiVFmSLnrw', '$event11', 4100284805000000);
INSERT INTO lethe_transactions VALUES ('P4NGb7kablF4VTekC4JmhbTN10nVUfpq', '$event6', 946771212000000);
INSERT INTO lethe_transactions VALUES ('zh4WgmZyVVXEqXL9Hv-NSrC61zAS3AUi', '$event35', 4100284810000000);
