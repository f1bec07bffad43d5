-- One row that names this file, so that the processes which share it can agree on
-- which file they had open when it was deleted.
CREATE TABLE IF NOT EXISTS identity (
    id INTEGER PRIMARY KEY
);
INSERT INTO identity SELECT random() WHERE NOT EXISTS (SELECT 1 FROM identity);

-- The deleted files whose contents have been copied into this one.
CREATE TABLE IF NOT EXISTS rescued_files (
    id INTEGER PRIMARY KEY
);
