-- Format version 1. Times are Unix milliseconds. A service is "namespace/name".

CREATE TABLE services (
    name          TEXT PRIMARY KEY,
    tasks         INTEGER NOT NULL DEFAULT 0,
    bytes         INTEGER NOT NULL DEFAULT 0,
    letters       INTEGER NOT NULL DEFAULT 0,
    letter_bytes  INTEGER NOT NULL DEFAULT 0,
    last_error    TEXT NOT NULL DEFAULT '',
    last_error_at INTEGER NOT NULL DEFAULT 0
);

-- While a consumer holds a bundle, due is the end of its lease.
CREATE TABLE bundles (
    id      INTEGER PRIMARY KEY AUTOINCREMENT,
    service TEXT NOT NULL,
    due     INTEGER NOT NULL,
    holder  INTEGER,
    tasks   INTEGER NOT NULL,
    bytes   INTEGER NOT NULL,
    oldest  INTEGER NOT NULL
);
CREATE INDEX bundles_due ON bundles (service, due);
CREATE INDEX bundles_oldest ON bundles (service, oldest);
CREATE INDEX bundles_holder ON bundles (holder) WHERE holder IS NOT NULL;

-- Apart from bundles, so that renewing a lease rewrites no payload.
CREATE TABLE payloads (
    id   INTEGER PRIMARY KEY,
    data BLOB NOT NULL
);

CREATE TABLE letters (
    service TEXT NOT NULL,
    id      TEXT NOT NULL,
    data    BLOB NOT NULL,
    UNIQUE (service, id)
);

CREATE TABLE counts (
    service TEXT NOT NULL,
    name    TEXT NOT NULL,
    n       INTEGER NOT NULL,
    PRIMARY KEY (service, name)
) WITHOUT ROWID;

CREATE TABLE marks (
    service TEXT NOT NULL,
    key     BLOB NOT NULL,
    stamp   INTEGER NOT NULL,
    expires INTEGER NOT NULL,
    UNIQUE (service, key)
);
CREATE INDEX marks_expires ON marks (expires);

CREATE TRIGGER bundle_added AFTER INSERT ON bundles BEGIN
    INSERT INTO services (name, tasks, bytes) VALUES (new.service, new.tasks, new.bytes)
    ON CONFLICT DO UPDATE SET tasks = tasks + excluded.tasks, bytes = bytes + excluded.bytes;
END;

CREATE TRIGGER bundle_removed AFTER DELETE ON bundles BEGIN
    UPDATE services SET tasks = tasks - old.tasks, bytes = bytes - old.bytes WHERE name = old.service;
    DELETE FROM payloads WHERE id = old.id;
END;

CREATE TRIGGER letter_added AFTER INSERT ON letters BEGIN
    INSERT INTO services (name, letters, letter_bytes) VALUES (new.service, 1, length(new.data))
    ON CONFLICT DO UPDATE SET letters = letters + 1, letter_bytes = letter_bytes + excluded.letter_bytes;
END;

CREATE TRIGGER letter_removed AFTER DELETE ON letters BEGIN
    UPDATE services SET letters = letters - 1, letter_bytes = letter_bytes - length(old.data) WHERE name = old.service;
END;

PRAGMA user_version = 1;
