-- One row that names this file, so that the processes which share it can agree on
-- which file was lost when it is deleted or damaged.
CREATE TABLE IF NOT EXISTS identity (
    id INTEGER PRIMARY KEY
);
INSERT INTO identity SELECT random() WHERE NOT EXISTS (SELECT 1 FROM identity);

-- The earlier files at this path whose tasks have been counted as lost.
CREATE TABLE IF NOT EXISTS lost_files (
    id        INTEGER NOT NULL,
    namespace TEXT NOT NULL,
    PRIMARY KEY (id, namespace)
) WITHOUT ROWID;
