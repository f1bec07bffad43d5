-- The bundles of ordered services. The process that has claimed the key "log" reads them.
CREATE TABLE IF NOT EXISTS log (
    id      INTEGER PRIMARY KEY AUTOINCREMENT,
    service TEXT NOT NULL,
    oldest  INTEGER NOT NULL,
    tasks   INTEGER NOT NULL,
    data    BLOB NOT NULL
);
CREATE INDEX IF NOT EXISTS log_oldest ON log (service, oldest, id, tasks);

CREATE TRIGGER IF NOT EXISTS log_added AFTER INSERT ON log BEGIN
    INSERT INTO services (name, tasks, bytes) VALUES (new.service, new.tasks, length(new.data))
    ON CONFLICT DO UPDATE SET tasks = tasks + excluded.tasks, bytes = bytes + excluded.bytes;
END;

CREATE TRIGGER IF NOT EXISTS log_removed AFTER DELETE ON log BEGIN
    UPDATE services SET tasks = tasks - old.tasks, bytes = bytes - length(old.data) WHERE name = old.service;
END;
