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

INSERT INTO lethe_account_data VALUES ('@alice:example.org', '', 'm.direct', 1, NULL, '\x7b2261223a317d');
INSERT INTO lethe_account_data VALUES ('@bob:example.org', '!room1:example.org', 'm.tag', 3, NULL, '\x7b2274616773223a7b7d7d');
INSERT INTO lethe_account_data VALUES ('@bob:example.org', '', 'deleted', 4, 946684800000000, '\x7b7d');
INSERT INTO lethe_account_data VALUES ('@bob:example.org', '', 'global', 2, NULL, '\x7b20226e756c223a20225c753030303022207d');
INSERT INTO lethe_account_positions VALUES ('@alice:example.org', 1, 0);
INSERT INTO lethe_account_positions VALUES ('@bob:example.org', 4, 1);
INSERT INTO lethe_deactivations VALUES ('@alice:example.org', 946684810000000, true);
INSERT INTO lethe_deactivations VALUES ('@carol:example.org', 946684812000000, true);
INSERT INTO lethe_erasures VALUES ('@alice:example.org', 56, 9223372036854775807);
INSERT INTO lethe_erasures VALUES ('@dave:example.org', 38, 56);
INSERT INTO lethe_forgets VALUES ('@alice:example.org', '!room6:example.org', '$event41');
INSERT INTO lethe_forgets VALUES ('@alice:example.org', '!room7:example.org', '$event44');
INSERT INTO lethe_jobs VALUES ('@alice:example.org', 'deactivation.account', '', '', 'pending', 946684810000000, 946684810000000, false, 0, '', '\x', '\x');
INSERT INTO lethe_jobs VALUES ('@alice:example.org', 'deactivation.leave', '!room10:example.org', '', 'pending', 946684811000000, 946684991000000, true, 0, '', '\x', '\x7b22726f6f6d73223a5b2221726f6f6d31303a6578616d706c652e6f7267225d7d');
INSERT INTO lethe_jobs VALUES ('@alice:example.org', 'deactivation.leave', '!room11:example.org', '', 'pending', 946684811000000, 946685051000000, true, 0, '', '\x', '\x7b22726f6f6d73223a5b2221726f6f6d31313a6578616d706c652e6f7267225d7d');
INSERT INTO lethe_jobs VALUES ('@alice:example.org', 'deactivation.leave', '!room3:example.org', '', 'pending', 946684812000000, 946684812100000, false, 0, 'FMNTJNMT2IXSNDTDY6RBPQIH2Z', '\x77616974696e6720666f72207468652075736572277320726564616374696f6e73', '\x7b22726f6f6d73223a5b2221726f6f6d333a6578616d706c652e6f7267225d7d');
INSERT INTO lethe_jobs VALUES ('@alice:example.org', 'deactivation.leave', '!room4:example.org', '', 'pending', 946684812000000, 946684812100000, false, 0, 'GEGYKDAEDMQGZSNOU5ANLYYCEF', '\x77616974696e6720666f72207468652075736572277320726564616374696f6e73', '\x7b22726f6f6d73223a5b2221726f6f6d343a6578616d706c652e6f7267225d7d');
INSERT INTO lethe_jobs VALUES ('@alice:example.org', 'deactivation.leave', '', '0Z69YqUfg640GLnHjDg_OpvYRzg9yaRN', 'pending', 946684811000000, 946688412000000, false, 0, '946684812000000000', '\x', '\x7b22726f6f6d73223a5b2221726f6f6d383a6578616d706c652e6f7267222c2221726f6f6d393a6578616d706c652e6f7267225d7d');
INSERT INTO lethe_jobs VALUES ('@alice:example.org', 'deactivation.rooms', '', '', 'pending', 946684810000000, 946684811250000, false, 0, 'SRUADBUA3YVNGSS3YFJHHW6JFA', '\x77616974696e6720666f7220726f6f6d7320746f206265206c656674', '\x7b22616761696e223a747275657d');
INSERT INTO lethe_jobs VALUES ('@alice:example.org', 'deactivation.unbind', '', 'w8lO3ZgG7LUNWijQ06YvI0385xTUIZyZ', 'pending', 946684810000000, 946684811000000, false, 0, '', '\x6e6f20616e73776572', '\x7b226d656469756d223a22656d61696c222c2261646472657373223a22616c696365406d61696c2e6578616d706c65222c2269645f736572766572223a2269642e6578616d706c65227d');
INSERT INTO lethe_jobs VALUES ('@alice:example.org', 'redaction.scan', '!room3:example.org', '4azvpvdHi8NLwM4pC4kWY0riaaqo-lso', 'pending', 946684807000000, 946684808001000, false, 0, '3QENSBLBLKROQ4LJRULRJ247Y2', '\x77616974696e6720666f722074686520686f7374277320696e64657820746f206361746368207570', '\x7b226f72646572223a226243773837746447414e6858334f5631704a6f34567a78426a5a54337a2d457a222c22706172656e7473223a5b2224626567756e225d2c22706173736573223a312c226c6973746564223a22454d3165354c756332447668496775564f42456e774578385748545741785f5a227d');
INSERT INTO lethe_jobs VALUES ('@alice:example.org', 'redaction.scan', '!room3:example.org', 'hF_Fn3PkqWd2yrvPNcm-IigOwZRWXVEx', 'pending', 946684809000000, 946684809000000, false, 0, '', '\x', '\x7b226f72646572223a225a67737a5332424e3271504563396c72716d3253664377736874705f516f7266222c22706172656e7473223a5b22246576656e743137222c22246576656e743138225d7d');
INSERT INTO lethe_jobs VALUES ('@alice:example.org', 'redaction.scan', '!room3:example.org', 'jQL6SZYD4OHFC_umWJd1JNT_-Pz05YDj', 'pending', 946684810000000, 946684810000000, false, 0, '', '\x', '\x7b226f72646572223a225a67737a5332424e3271504563396c72716d3253664377736874705f516f7266222c22706172656e7473223a5b22246576656e743139222c22246576656e743230225d7d');
INSERT INTO lethe_jobs VALUES ('@alice:example.org', 'redaction.scan', '!room4:example.org', 'NKvqxX-u_NDyT_cg9dJ4whT9uYgqimnl', 'pending', 946684810000000, 946684810000000, false, 0, '', '\x', '\x7b226f72646572223a226243773837746447414e6858334f5631704a6f34567a78426a5a54337a2d457a222c22706172656e7473223a5b2224756e7363616e6e6564225d7d');
INSERT INTO lethe_jobs VALUES ('@alice:example.org', 'redaction.send', '!room3:example.org', 'UA2ZjfMLBzMqmvzpE33qX12oVc8VrxWj', 'pending', 946684808000000, 946684928000000, true, 0, '', '\x', '\x7b226f72646572223a226243773837746447414e6858334f5631704a6f34567a78426a5a54337a2d457a222c226368696c6472656e223a5b22246576656e743231222c22246576656e743232225d7d');
INSERT INTO lethe_jobs VALUES ('@alice:example.org', 'redaction.send', '!room3:example.org', 'avT9bhiIdgHQhxmAyWjUX09JYq1LDd2g', 'pending', 946684808000000, 946684810006689, false, 1, 'WPORHQ23MZFGKX6S2ZI2SL74AA', '\x726564616374696e672022246576656e743139223a2074686520686f73742069732062757379', '\x7b226f72646572223a226243773837746447414e6858334f5631704a6f34567a78426a5a54337a2d457a222c226368696c6472656e223a5b22246576656e743139222c22246576656e743230225d7d');
INSERT INTO lethe_jobs VALUES ('@bob:example.org', 'redaction.send', '!room1:example.org', 'DazbOqkXr28Np_V7SefPmDevmFek7MEc', 'given-up', 946684802000000, 946684802000000, false, 0, '', '\x726564616374696e672022246576656e7435223a204d5f464f5242494444454e3a2074686520726f6f6d2069732066726f7a656e', '\x7b226f72646572223a2255584744747549466151674c3348544455343834413155527474385a7975555a222c226368696c6472656e223a5b22246576656e7435225d7d');
INSERT INTO lethe_jobs VALUES ('@bob:example.org', 'redaction.send', '!room2:example.org', '4uuVvQk_erbZj_R5N1yobqlcOTzYVHu_', 'pending', 946684810000000, 946684810000000, false, 0, '', '\x', '\x7b226f72646572223a2255584744747549466151674c3348544455343834413155527474385a7975555a222c226368696c6472656e223a5b22246576656e743132225d2c226c617465223a747275657d');
INSERT INTO lethe_jobs VALUES ('@carol:example.org', 'deactivation.request', '', 'LPVOIQGSBCSN63XTZD7CIWYNJH', 'pending', 946684812000000, 946684837000000, false, 0, '', '\x', '\x7b2269645f736572766572223a2261736b65642e6578616d706c65222c226572617365223a747275657d');
INSERT INTO lethe_orders VALUES ('!room1:example.org', '$event5', 'OWX0wywQkULp8bT8sYfZ8y411F8MJOEk', '\x40626f623a6578616d706c652e6f7267', '\x6d2e726f6f6d2e6d657373616765', false, '\x6d2e746872656164', '@bob:example.org', 0, '\x313a2a', '\x7370616d200020c3a9');
INSERT INTO lethe_orders VALUES ('!room1:example.org', '$refused', 'UXGDtuIFaQgL3HTDU484A1URtt8ZyuUZ', '\x40626f623a6578616d706c652e6f7267', '\x6d2e726f6f6d2e6d657373616765', false, '\x', '@bob:example.org', 1, '\x393a6d2e7265706c616365383a6d2e746872656164', '\x7370616d200020c3a9');
INSERT INTO lethe_orders VALUES ('!room2:example.org', '$late', 'UXGDtuIFaQgL3HTDU484A1URtt8ZyuUZ', '\x40626f623a6578616d706c652e6f7267', '\x6d2e726f6f6d2e6d657373616765', false, '\x', '@bob:example.org', 1, '\x393a6d2e7265706c616365383a6d2e746872656164', '\x7370616d200020c3a9');
INSERT INTO lethe_orders VALUES ('!room3:example.org', '$begun', 'bCw87tdGANhX3OV1pJo4VzxBjZT3z-Ez', '\x40616c6963653a6578616d706c652e6f7267', '\x6d2e726f6f6d2e6d657373616765', false, '\x', '@alice:example.org', 1, '\x393a6d2e7265706c616365383a6d2e746872656164', '\x7370616d200020c3a9');
INSERT INTO lethe_orders VALUES ('!room3:example.org', '$event17', 'ZgszS2BN2qPEc9lrqm2SfCwshtp_Qorf', '\x40626f623a6578616d706c652e6f7267', '\x6d2e726f6f6d2e6d657373616765', false, '\x6d2e746872656164', '@alice:example.org', 0, '\x313a2a', '\x7370616d200020c3a9');
INSERT INTO lethe_orders VALUES ('!room3:example.org', '$event18', 'ZgszS2BN2qPEc9lrqm2SfCwshtp_Qorf', '\x40626f623a6578616d706c652e6f7267', '\x6d2e726f6f6d2e6d657373616765', false, '\x6d2e746872656164', '@alice:example.org', 0, '\x313a2a', '\x7370616d200020c3a9');
INSERT INTO lethe_orders VALUES ('!room3:example.org', '$event19', 'ZgszS2BN2qPEc9lrqm2SfCwshtp_Qorf', '\x40626f623a6578616d706c652e6f7267', '\x6d2e726f6f6d2e6d657373616765', false, '\x6d2e746872656164', '@alice:example.org', 0, '\x313a2a', '\x7370616d200020c3a9');
INSERT INTO lethe_orders VALUES ('!room3:example.org', '$event20', 'ZgszS2BN2qPEc9lrqm2SfCwshtp_Qorf', '\x40626f623a6578616d706c652e6f7267', '\x6d2e726f6f6d2e6d657373616765', false, '\x6d2e746872656164', '@alice:example.org', 0, '\x313a2a', '\x7370616d200020c3a9');
INSERT INTO lethe_orders VALUES ('!room4:example.org', '$unscanned', 'bCw87tdGANhX3OV1pJo4VzxBjZT3z-Ez', '\x40616c6963653a6578616d706c652e6f7267', '\x6d2e726f6f6d2e6d657373616765', false, '\x', '@alice:example.org', 1, '\x393a6d2e7265706c616365383a6d2e746872656164', '\x7370616d200020c3a9');
INSERT INTO lethe_transactions VALUES ('8MFnaohV5zvPzmdFTUoFCpFdm8YcV9ag', '$event24', 4100284807000000);
INSERT INTO lethe_transactions VALUES ('DLdbdMf0PeMma5aXSdHWdnrK130K2CDB', '$event6', 4100284800000000);
INSERT INTO lethe_transactions VALUES ('MMtIdorRSQFCM15OZDHW-JPiVFmSLnrw', '$event11', 4100284805000000);
INSERT INTO lethe_transactions VALUES ('zh4WgmZyVVXEqXL9Hv-NSrC61zAS3AUi', '$event35', 4100284810000000);
