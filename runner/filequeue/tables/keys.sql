CREATE TABLE IF NOT EXISTS claims (
    service TEXT NOT NULL,
    key     BLOB NOT NULL,
    owner   TEXT NOT NULL,
    at      INTEGER NOT NULL,
    expires INTEGER NOT NULL,
    UNIQUE (service, key)
);
CREATE INDEX IF NOT EXISTS claims_expires ON claims (expires);

-- How far each service's time is booked for its fleet-wide rate limit, in Unix microseconds.
CREATE TABLE IF NOT EXISTS reservations (
    service TEXT PRIMARY KEY,
    until   INTEGER NOT NULL
) WITHOUT ROWID;
