CREATE TABLE IF NOT EXISTS processes (
    namespace TEXT NOT NULL,
    id        TEXT NOT NULL,
    note      BLOB NOT NULL,
    expires   INTEGER NOT NULL,
    PRIMARY KEY (namespace, id)
) WITHOUT ROWID;

-- A name is "namespace/name". Position is the size of all the name's blocks so far,
-- this one included, so the size of those that are kept is a subtraction.
CREATE TABLE IF NOT EXISTS history (
    name     TEXT NOT NULL,
    position INTEGER NOT NULL,
    expires  INTEGER NOT NULL,
    block    BLOB NOT NULL,
    UNIQUE (name, position)
);
CREATE INDEX IF NOT EXISTS history_expires ON history (expires);
